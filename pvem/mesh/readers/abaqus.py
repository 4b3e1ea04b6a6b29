"""Abaqus and CalculiX input decks, flat or as parts placed by instances.

Element sets, node sets, surfaces and the materials of sections become tags. meshio reads neither surfaces nor
assemblies, and knows few of the plane element types.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pvem.arrays import Array
from pvem.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, join_groups
from pvem.mesh.readers.abaqus_cards import Card, read_cards
from pvem.mesh.readers.elements import SOLID, Elements, index_nodes, join, join_pieces, positions, to_draft
from pvem.mesh.readers.scanner import quote

_PLANE = re.compile(r"(?:D?C?C?(?:PS|PEG?|GAX|AX|2D)|AC2D|ACAX|COH2D|COHAX|EMC2D|M3D|SFM3D|R3D|D?S|STRI)(\d)")
_LINE = re.compile(r"(?:T[23]D|DC1D|R2D|RAX|RB2D)(\d)|(?:B[23]|PIPE[23]|D?SAX|MAX)(\d)")
_POINT_LIKE = ("MASS", "ROTARYI", "SPRING", "DASHPOT", "CONN", "HEATCAP", "GAP")
_SURFACE_SHAPES = {3: (2, 3, 1), 4: (2, 4, 1), 6: (2, 3, 2), 8: (2, 4, 2), 9: (2, 4, 2)}


@dataclass
class _Body:
    """Nodes and elements that share a numbering. Sets hold the deck's numbers, under names in lower case."""

    node_numbers: list[Array] = field(default_factory=lambda: [np.empty(0, int)])
    points: list[Array] = field(default_factory=lambda: [np.empty((0, 3))])
    blocks: list[Elements] = field(default_factory=list)
    sets: dict[tuple[str, str], Array] = field(default_factory=dict)  # by kind (nset, elset, s1...) and name

    def add(self, kind: str, name: str, numbers: Array) -> None:
        key = kind, name.lower()
        self.sets[key] = np.concatenate([self.sets[key], numbers]) if key in self.sets else numbers


def read(path: Path) -> Draft:
    deck = _Deck()
    for card in read_cards(path):
        deck.take(card)
    if deck.body is not deck.top:
        raise InputError("the file ends within a *Part or *Instance; it is truncated")
    bodies = [body for body in [deck.top, *(deck.instances or deck.parts).values()] if body.blocks]
    pieces, node_sets, first = [], [], 0
    for body in bodies:
        points, elements, vertex_groups = _resolve(body, deck.spelling)
        pieces.append((points, elements))
        node_sets += [(names, members + first) for names, members in vertex_groups.items()]
        first += len(points)
    return replace(to_draft(*join_pieces(pieces), base=1), vertex_groups=join_groups(node_sets))


class _Deck:
    def __init__(self) -> None:
        self.top = self.body = _Body()
        self.parts: dict[str, _Body] = {}
        self.instances: dict[str, _Body] = {}
        self.placement: Card | None = None
        self.spelling: dict[str, str] = {}  # names ignore case; a tag is spelt as it first was

    def take(self, card: Card) -> None:
        name = card.options.get("name", "").lower()
        if card.keyword == "part":
            self.body = self.parts[name] = _Body()
        elif card.keyword == "instance":
            part = self.parts.get(card.options.get("part", "").lower())
            if part is None:
                raise card.fault("the instance names no part that is defined above it")
            self.body = _Body(part.node_numbers[:], part.points[:], part.blocks[:], dict(part.sets))
            self.instances[name], self.placement = self.body, card
        elif card.keyword in ("endpart", "endinstance"):
            if self.placement:
                self.body.points = [_place(np.concatenate(self.body.points), self.placement)]
            self.body, self.placement = self.top, None
        elif card.keyword in ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy") or (
            card.keyword == "system" and card.rows()
        ):
            raise card.fault(f"*{card.keyword.upper()} is not supported; write out all nodes and elements")
        elif card.keyword == "node":
            self.nodes(card)
        elif card.keyword == "element":
            self.elements(card)
        elif card.keyword in ("nset", "elset"):
            self.set(card)
        elif card.keyword == "surface":
            self.surface(card)
        elif card.keyword in ("solidsection", "shellsection") and {"elset", "material"} <= card.options.keys():
            body, numbers = self.lookup(card, "elset", card.options["elset"], self.body)
            self.add(body, "elset", card.options["material"], numbers)

    def add(self, body: _Body, kind: str, name: str | None, numbers: Array) -> None:
        if name:
            self.spelling.setdefault(name.lower(), name)
            body.add(kind, name, numbers)

    def lookup(self, card: Card, kind: str, word: str, body: _Body) -> tuple[_Body, Array]:
        """The members that a number or the name of a set stands for, either of which may follow an instance's name."""
        instance, _, rest = word.lower().partition(".")
        body, name = (self.instances[instance], rest) if rest and instance in self.instances else (body, word.lower())
        if re.fullmatch(r"[0-9]{1,18}", name):
            return body, np.array([int(name)])
        for owner in [body, *self.instances.values()]:
            if (kind, name) in owner.sets:
                return owner, owner.sets[kind, name]
        raise card.fault(f"{quote(word)} is neither a number nor a set that is defined above")

    def nodes(self, card: Card) -> None:
        words, values = card.scanner().lines(None, "*Node", at_least=3)
        starts = words[:-1]
        numbers = as_integers(values[starts], "node numbers")
        z = np.where(np.diff(words) > 3, values[np.minimum(starts + 3, len(values) - 1)], 0)
        self.body.node_numbers.append(numbers)
        self.body.points.append(np.column_stack([values[starts + 1], values[starts + 2], z]))
        self.add(self.body, "nset", card.options.get("nset"), numbers)

    def elements(self, card: Card) -> None:
        kind = card.options.get("type", "").upper()
        values = as_integers(card.scanner().lines(None, "*Element")[1], "the entries of *Element")
        if kind.startswith(_POINT_LIKE):
            return
        if line := _LINE.match(kind):
            size = int(line[1] or (3 if line[2] == "2" else 2))  # beams are named by their order
            shape = (1, size, 1)  # a middle node is listed in the middle
        elif (plane := _PLANE.match(kind)) and int(plane[1]) in _SURFACE_SHAPES:
            size, shape = int(plane[1]), _SURFACE_SHAPES[int(plane[1])]
        elif "3D" in kind:
            raise InputError(SOLID.format(f"it has elements of type {quote(kind)}"))
        else:
            raise card.fault(f"the element type {quote(kind)} is not supported; use plane triangles or quadrilaterals")
        if len(values) % (size + 1):
            raise card.fault(f"each {kind} element needs a number and {size} nodes; the list is truncated or damaged")
        rows = values.reshape(-1, size + 1)
        self.body.blocks.append(Elements.alike(rows[:, 1:], shape, {}, rows[:, 0]))
        self.add(self.body, "elset", card.options.get("elset"), rows[:, 0])

    def set(self, card: Card) -> None:
        kind, name = card.keyword, card.options.get(card.keyword)
        body = self.instances.get(card.options.get("instance", "").lower(), self.body)
        self.add(body, kind, name, np.empty(0, int))
        if "generate" in card.options:
            defined = body.node_numbers if kind == "nset" else [b.numbers for b in body.blocks if b.numbers is not None]
            self.add(body, kind, name, _generate(card, np.concatenate([np.empty(0, int), *defined])))
        elif re.search(rb"[^\d\s,]", card.data):
            for word in (word for row in card.rows() for word in row):
                owner, numbers = self.lookup(card, kind, word, body)
                self.add(owner, kind, name, numbers)
        else:
            self.add(body, kind, name, as_integers(card.scanner().lines(None, "the set")[1], "the members of a set"))

    def surface(self, card: Card) -> None:
        kind = card.options.get("type", "element").lower()
        for row in card.rows() if kind in ("element", "node") else ():
            body, numbers = self.lookup(card, "nset" if kind == "node" else "elset", row[0], self.body)
            face = re.fullmatch(r"[SE]([1-4])", row[-1].upper()) if len(row) > 1 else None
            role = "nset" if kind == "node" else f"s{face[1]}" if face else "free" if len(row) == 1 else "elset"
            self.add(body, role, card.options.get("name"), numbers)


def _generate(card: Card, defined: Array) -> Array:
    """The defined numbers within ranges, which may be far longer than the deck."""
    chosen = np.zeros(len(defined), bool)
    words, values = card.scanner().lines(None, "the ranges", at_least=2)
    for row in np.split(as_integers(values, "the ends of ranges"), words[1:])[:-1]:
        first, last, step = (*row, 1)[:3]
        chosen |= (defined >= first) & (defined <= last) & ((defined - first) % max(step, 1) == 0)
    return defined[chosen]


def _place(points: Array, instance: Card) -> Array:
    """Translate, and then rotate about an axis through two points by an angle in degrees."""
    words, values = instance.scanner().lines(None, "the position of the instance")
    rows = np.split(values, words[1:])[:-1]
    if not (np.abs(values) < 1e60).all():
        raise instance.fault("the position of the instance is not finite")
    if rows and len(rows[0]) <= 3:
        shift = rows.pop(0)
        points = points + np.pad(shift, (0, 3 - len(shift)))
    if not rows:
        return points
    from scipy.spatial.transform import Rotation

    if len(rows[0]) != 7 or not (length := np.linalg.norm(rows[0][3:6] - rows[0][:3])):
        raise instance.fault("a rotation needs two distinct points and an angle")
    origin, axis = rows[0][:3], (rows[0][3:6] - rows[0][:3]) / length
    return origin + (points - origin) @ Rotation.from_rotvec(rows[0][6] * axis, degrees=True).as_matrix().T


def _resolve(body: _Body, spelling: dict[str, str]) -> tuple[Array, Elements, Groups]:
    """The points, the elements with a line for each face of a surface, and the node sets, all by index."""
    points, node_numbers = np.concatenate(body.points), np.concatenate(body.node_numbers)
    elements = index_nodes(join(body.blocks), node_numbers, points)
    assert elements.numbers is not None
    groups: Groups = {}
    faces: list[Elements] = []
    node_sets = []
    for (kind, name), numbers in body.sets.items():
        names = (spelling[name],)
        members = positions(node_numbers if kind == "nset" else elements.numbers, numbers)
        members = members[members >= 0]  # Abaqus itself ignores members that are not defined
        if kind == "nset":
            node_sets.append((names, members))
        elif kind == "elset":
            groups[names] = members
        elif kind == "free":  # whichever faces lie on the boundary
            node_sets.append((names, elements.outlines(members)[1]))
        else:
            faces += _faces(elements, members, int(kind[1]) - 1, names)
    return points, join([replace(elements, groups=groups), *faces]), join_groups(node_sets)


def _faces(elements: Elements, members: Array, face: int, names: tuple[str, ...]) -> Iterator[Elements]:
    for corners, order in [(3, 1), (4, 1), (3, 2), (4, 2)]:
        alike = members[(elements.shapes[members] == (2, corners, order)).all(axis=1)]
        if face < corners and len(alike):
            slots = [face, (face + 1) % corners, corners + face][: order + 1]
            rows = elements.nodes[elements.starts[alike, None] + slots]
            yield Elements.alike(rows, (1, 2, order), {names: np.arange(len(rows))}, alike)
