"""The parts and instances of an Abaqus deck, and the tags that their sets give.

A set that is defined in a part belongs to that part: it is the tag "Instance.Set". Its name alone is a tag too, unless
the assembly has a set of that name.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, group_of
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, join_groups
from pvem.mesh.lookup import positions
from pvem.mesh.readers.abaqus_surfaces import LABELS, selected_sides
from pvem.mesh.readers.elements import Elements, index_nodes, join, join_pieces, to_draft
from pvem.mesh.readers.text import quote

Members = Array | range  # the deck's numbers; a range may be far longer than the deck


class SetKey(NamedTuple):
    kind: str  # nset, elset or material; or a surface's label, and later what that selects
    name: str  # in lower case
    is_global: bool  # defined by the assembly, or by a deck without parts

    @property
    def tags_edges(self) -> bool:
        return self.kind not in ("elset", "material")


@dataclass
class Body:
    """Nodes and elements that share a numbering."""

    name: str
    node_numbers: list[Array] = field(default_factory=lambda: [np.empty(0, int)])
    points: list[Array] = field(default_factory=lambda: [np.empty((0, 3))])
    blocks: list[Elements] = field(default_factory=list)
    shell_numbers: list[Array] = field(default_factory=lambda: [np.empty(0, int)])
    sets: dict[SetKey, list[Members]] = field(default_factory=dict)

    def instance(self, name: str) -> "Body":
        sets = {key: list(members) for key, members in self.sets.items()}
        return Body(name, list(self.node_numbers), list(self.points), list(self.blocks), list(self.shell_numbers), sets)

    def nodes_of(self, members: list[Members]) -> Array:
        """The numbers of the nodes on the sides of these elements."""
        elements = join(self.blocks)
        return elements.outlines(_indices(elements.numbers, members))[1]

    def settle_surfaces(self) -> None:
        """Replace the label of each surface by what it selects of each kind of element."""
        elements = join(self.blocks)
        assert elements.numbers is not None
        is_shell = np.isin(elements.numbers, np.concatenate(self.shell_numbers))
        is_line = elements.shapes[:, 0] == 1
        for key in [key for key in self.sets if key.kind in LABELS]:
            members = _indices(elements.numbers, self.sets.pop(key))
            for selection, is_of_kind in zip(LABELS[key.kind], (~is_shell & ~is_line, is_shell, is_line)):
                chosen = members[is_of_kind[members]]
                if selection and len(chosen):
                    self.sets.setdefault(key._replace(kind=selection), []).append(elements.numbers[chosen])


def assemble(bodies: list[Body], spelling: dict[str, str], notes: list[str]) -> Draft:
    bodies = [body for body in bodies if body.blocks]
    for body in bodies:
        body.settle_surfaces()
    # An assembly's node set hides a part's node sets and surfaces of that name, and its element set the part's.
    hiding = {(key.name, key.tags_edges) for body in bodies for key in body.sets if key.is_global}
    hiding -= {(key.name, False) for body in bodies for key in body.sets if key.kind == "material"}
    pieces = []
    hidden: dict[str, str] = {}  # for each name, one tag of a part's set that it does not select
    owners: dict[str, dict[str, None]] = {}  # for each name, the bodies whose own sets it selects
    for body in bodies:
        tags: dict[SetKey, tuple[str, ...]] = {}
        for key in body.sets:
            name = spelling[key.name]
            qualified = f"{body.name}.{name}"
            if key.is_global:
                tags[key] = (name,)
            elif (key.name, key.tags_edges) in hiding:
                tags[key] = (qualified,)
                hidden.setdefault(name, qualified)
            else:
                tags[key] = (name, qualified)
                owners.setdefault(name, {})[qualified] = None
        pieces.append(_resolve(body, tags))
    joined = {name: next(iter(own)) for name, own in owners.items() if len(own) > 1}
    notes = [
        *dict.fromkeys(notes),
        *_note(hidden, "is the assembly's set; a part's is"),
        *_note(joined, "joins the sets of several instances; one alone is"),
    ]
    return to_draft(*join_pieces(pieces), base=1, notes=notes)


def _note(examples: dict[str, str], meaning: str) -> list[str]:
    """One line for all the names, leaving out CAE's internal ones."""
    names = [name for name in examples if not name.startswith("_")]
    others = f"; likewise {', '.join(map(quote, names[1:5]))}{'...' if names[5:] else ''}" if names[1:] else ""
    return [f"the tag {quote(name)} {meaning} {quote(examples[name])}{others}" for name in names[:1]]


def _resolve(body: Body, tags: dict[SetKey, tuple[str, ...]]) -> tuple[Array, Elements]:
    """The points; and by index the elements, a line for each face of a surface, and the node sets."""
    points = np.concatenate(body.points)
    node_numbers = np.concatenate(body.node_numbers)
    elements = index_nodes(join(body.blocks), node_numbers, points)
    _refuse_redefinitions(elements)
    groups = []
    faces = []
    node_sets = []
    for key, listed in body.sets.items():
        members = _indices(node_numbers if key.kind == "nset" else elements.numbers, listed)
        if key.kind == "nset":
            node_sets.append((tags[key], members))
        elif not key.tags_edges:
            groups.append((tags[key], members))
        else:
            pairs = selected_sides(elements, members, key.kind, len(points))
            faces.append(Elements.tagged_lines(pairs, {tags[key]: np.arange(len(pairs))}))
    own: Groups = join_groups(groups)
    return points, join([replace(elements, groups=own), *faces, Elements.node_sets(join_groups(node_sets))])


def _refuse_redefinitions(elements: Elements) -> None:
    """Abaqus would keep only the last element of a number, but the writer of such a deck may have meant both."""
    assert elements.numbers is not None
    first = positions(elements.numbers, elements.numbers)
    repeats = np.flatnonzero(first != np.arange(len(first)))
    offsets, nodes = elements.outlines(repeats)
    differing = repeats[(elements.shapes[repeats] != elements.shapes[first[repeats]]).any(axis=1)]
    if not len(differing):
        differing = repeats[group_of(offsets, np.flatnonzero(nodes != elements.outlines(first[repeats])[1]))]
    for number in elements.numbers[differing[:1]]:
        raise InputError(f"element {number} is defined twice, with different nodes; give each its own number")


def _indices(defined: Array | None, listed: list[Members]) -> Array:
    """Where the members stand among the defined numbers. Abaqus itself ignores members that are not defined."""
    if defined is None:
        return np.empty(0, int)
    numbers = [np.empty(0, int)]
    for members in listed:
        if isinstance(members, range):
            within = defined[(defined >= members.start) & (defined < members.stop)]
            members = within[(within - members.start) % members.step == 0]
        numbers.append(members)
    found = positions(defined, np.concatenate(numbers))
    return found[found >= 0]
