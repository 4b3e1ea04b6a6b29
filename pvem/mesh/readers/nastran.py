"""Nastran bulk data. An element's property number is its tag, and so is the number of each SET3 that lists it.

GRID      number, coordinate system, three coordinates
CQUAD4    number, property, nodes; likewise the other elements, whose mid-side nodes may each be left out
CORD2R    number, the system that it is given in, and three points: the origin, on the z axis, in the xz plane
CORD1R    number, and those three points as nodes; perhaps twice. C and S for cylindrical and spherical.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, join_groups, members_by_value, numbered_groups
from pvem.mesh.lookup import positions
from pvem.mesh.readers.coordinates import from_cylindrical, from_spherical
from pvem.mesh.readers.elements import SOLID, Elements, index_nodes, join, to_draft
from pvem.mesh.readers.nastran_cards import Cards
from pvem.mesh.readers.text import quote

# Dimension, corners and order; the fields with the corners and then the mid-side nodes; the cards.
_ELEMENTS = [
    ((1, 2, 1), (2, 3), ("CROD", "CTUBE", "CBAR", "CBEAM", "CBUSH", "CBUSH1D", "CGAP")),
    ((2, 3, 1), range(2, 5), ("CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3")),
    ((2, 4, 1), range(2, 6), ("CQUAD4", "CQUADR", "CSHEAR", "CQUADX4", "CPLSTN4", "CPLSTS4")),
    ((2, 3, 2), range(2, 8), ("CTRIA6", "CTRIAX", "CTRAX6", "CPLSTN6", "CPLSTS6")),
    ((2, 3, 2), (2, 4, 6, 3, 5, 7), ("CTRIAX6",)),
    ((2, 4, 2), range(2, 10), ("CQUAD8", "CQUAD9", "CQUAD", "CQUADX", "CQUADX8", "CPLSTN8", "CPLSTS8")),
]
_ELEMENT_CARDS = [name for _, _, names in _ELEMENTS for name in names]
_BLANK_FIELDS = {"CTRIA3": 7, "CQUAD4": 8}  # where Gmsh goes on with the nodes of cells above order 2
_SYSTEM_CARDS = [f"CORD{way}{kind}" for way in "12" for kind in "RCS"]
_SOLIDS = re.compile(r"CHEX|CTETRA|CPENTA|CPYR")
# Cards that make nodes or cells in ways that are not read. One that starts with = repeats the card before.
_UNSUPPORTED = re.compile(r"C?(QUAD|TRI|TRA[PX]|QD|PLST|TAXI|QAXI)|CGEN|EGRID|GRID[GU]|BEGIN|SEBULK|=")
# Cards that could select cells or edges, but give no tags.
_UNREAD = re.compile(r"SET1?$|CHBDY|CONROD|CBEND|CBEAM3|BSURF|BEDGE")


def read(path: Path) -> Draft:
    cards = Cards(path)
    _check_names(cards)
    grids = cards.named("GRID")
    node_numbers = cards.integers(grids, 0).ravel()
    points = _Systems(cards, grids, node_numbers).points()
    elements = index_nodes(_elements(cards), node_numbers, points)
    assert elements.numbers is not None
    groups = elements.groups | _sets(cards, "ELEM", elements.numbers)
    node_sets = Elements.node_sets(_sets(cards, "GRID", node_numbers))
    unread = [name for name in cards.names if _UNREAD.match(name)]
    notes = [f"took no tags from its {', '.join(unread)} cards"] if unread else []
    return _without_repeats(to_draft(points, join([replace(elements, groups=groups), node_sets]), base=1, notes=notes))


def _check_names(cards: Cards) -> None:
    known = ["GRID", "GRDSET", "SET3", *_ELEMENT_CARDS, *_SYSTEM_CARDS]
    for name in cards.names:
        if name in known:
            continue
        card = cards.named(name)[0]
        if _SOLIDS.match(name):
            raise InputError(SOLID.format(f"it has {quote(name)} elements"))
        if re.split(r"[\s*]", name)[0] in known:
            raise cards.fault(card, f"{quote(name)} is no card; give each field 8 columns, or put commas between them")
        if _UNSUPPORTED.match(name) and not name.startswith("TRIM"):
            raise cards.fault(card, f"the card {quote(name)} is not supported; write out GRID, CTRIA3 and CQUAD4 cards")
    for name, field in _BLANK_FIELDS.items():
        own = cards.named(name)
        for card in own[~cards.is_blank(own, field)][:1]:
            raise cards.fault(card, f"this {name} has too many fields; use elements of order 1 or 2")


def _elements(cards: Cards) -> Elements:
    """The elements in the order of the deck. A mid-side node that is left out repeats the corner before it."""
    chosen = cards.named(*_ELEMENT_CARDS)
    shapes = np.empty((len(chosen), 3), np.int32)
    rows = np.empty((len(chosen), 8), np.int64)
    for shape, fields, names in _ELEMENTS:
        own = cards.named(*names)
        nodes = cards.integers(own, *fields)
        corners = nodes[:, : shape[1]]
        if shape[2] == 2:
            nodes[:, shape[1] :] = np.where(nodes[:, shape[1] :] == 0, corners, nodes[:, shape[1] :])
        if shape[0] == 1:  # a bush may have one end on the ground
            nodes = np.where(nodes == 0, nodes.max(axis=1, keepdims=True), nodes)
        slots = np.searchsorted(chosen, own)
        shapes[slots] = shape
        rows[slots, : len(fields)] = nodes
    sizes = shapes[:, 1] * shapes[:, 2]
    given = np.flatnonzero(~cards.is_blank(chosen, 1))
    by_property = numbered_groups(cards.integers(chosen[given], 1).ravel(), kind="nastran:ref")
    groups = {tags: given[slots] for tags, slots in by_property.items()}
    nodes = rows[np.arange(8) < sizes[:, None]]
    return Elements(nodes, offsets_of(sizes)[:-1], shapes, groups, cards.integers(chosen, 0).ravel())


def _without_repeats(draft: Draft) -> Draft:
    kept = np.diff(draft.connectivity, prepend=-1) != 0
    kept[draft.offsets[:-1]] = True
    return replace(draft, offsets=offsets_of(kept)[draft.offsets], connectivity=draft.connectivity[kept])


def _sets(cards: Cards, wanted: str, numbers: Array) -> Groups:
    """The members of each SET3: a number, a kind, and then numbers and ranges such as 1 THRU 9."""
    parts = []
    for card in cards.named("SET3"):
        number, kind, *words = cards.words(card)
        if kind == wanted:
            listed = " ".join(words)
            if not re.fullmatch(r"\s*(\d{1,18}(\s+THRU\s+\d{1,18})?(\s+|$))*", listed):
                raise cards.fault(card, "this SET3 is not supported; list numbers, and ranges with THRU")
            chosen = np.isin(numbers, np.array(listed.replace("THRU", "").split(), np.int64))
            for first, last in re.findall(r"(\d+)\s+THRU\s+(\d+)", listed):
                chosen |= (numbers >= int(first)) & (numbers <= int(last))
            parts.append(((f"set={number}",), np.flatnonzero(chosen)))
    return join_groups(parts)


class _Systems:
    """Coordinate systems, which may be defined in terms of each other and of nodes."""

    def __init__(self, cards: Cards, grids: Array, node_numbers: Array) -> None:
        self.cards = cards
        self.node_numbers = node_numbers
        self.local = cards.reals(grids, 2, 3, 4)
        default = int(cards.integers(cards.named("GRDSET")[:1], 1).sum())
        self.system_of = cards.integers(grids, 1, blank=default).ravel()
        self.definitions: dict[int, tuple[str, Array, int]] = {}  # name, card, first field
        for name in _SYSTEM_CARDS:
            for card in cards.named(name)[:, None]:
                for field in (0, 4) if name[4] == "1" else (0,):
                    self.definitions[cards.integers(card, field).item()] = name, card, field
        self.frames: dict[int, tuple[Array, Array]] = {}  # origin, and the axes as rows

    def points(self) -> Array:
        points = self.local.copy()
        with np.errstate(all="ignore"):  # coordinates are checked later
            for system, nodes in members_by_value(self.system_of).items():
                points[nodes] = self.to_basic(system, self.local[nodes], 0)
        return points

    def to_basic(self, system: int, local: Array, depth: int) -> Array:
        if system == 0:
            return local
        if system not in self.definitions:
            raise InputError(f"no CORD1R/C/S or CORD2R/C/S card defines the coordinate system {system}; add one")
        name, card, field = self.definitions[system]
        if depth > 100:
            raise self.cards.fault(card[0], f"the coordinate system {system} is defined in terms of itself")
        if system not in self.frames:
            origin, on_z, in_xz = self.defining_points(name, card, field, depth + 1)
            y = np.cross(on_z - origin, in_xz - origin)
            axes = np.array([np.cross(y, on_z - origin), y, on_z - origin])
            if not np.linalg.norm(y) > 1e-10 * np.linalg.norm(on_z - origin) * np.linalg.norm(in_xz - origin):
                raise self.cards.fault(card[0], f"the three points of the coordinate system {system} lie on a line")
            self.frames[system] = origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)
        origin, axes = self.frames[system]
        if name.endswith("C"):
            local = from_cylindrical(local)
        elif name.endswith("S"):
            local = from_spherical(local)
        return origin + local @ axes

    def defining_points(self, name: str, card: Array, field: int, depth: int) -> Array:
        if name[4] == "2":
            local = self.cards.reals(card, *range(2, 11)).reshape(3, 3)
            return self.to_basic(self.cards.integers(card, 1).item(), local, depth)
        nodes = positions(self.node_numbers, self.cards.integers(card, field + 1, field + 2, field + 3).ravel())
        if (nodes < 0).any():
            raise self.cards.fault(card[0], f"this {name} uses a node that the file does not define")
        return np.concatenate([self.to_basic(int(self.system_of[node]), self.local[[node]], depth) for node in nodes])
