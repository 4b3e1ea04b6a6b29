"""I-DEAS universal files: numbered datasets, each between two lines of -1.

2411    node, export system, displacement system, colour;  x, y, z
2412    element, type, property, material, colour, n;  for a beam three more numbers;  n nodes in order around it
2467    group, six numbers, n;  name;  for each of n members its kind, its number and two zeros
2420    part;  name;  for each system: number, kind, colour;  name;  three axes and the origin
164     the system of units;  units of length to the metre...
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Draft, Groups, join_groups, members_by_value, tags_of
from pvem.mesh.lookup import positions
from pvem.mesh.readers.elements import SOLID, Elements, index_nodes, join, look_up, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, read_bytes

_DELIMITER = rb"\n[ \t]*-1[ \t]*(?:\n|\Z)"
_GROUP_WIDTHS = {2417: 2, 2429: 2, 2430: 2, 2432: 2, 2435: 4, 2452: 4, 2467: 4, 2477: 4}  # numbers for each member
_OBSOLETE = (15, 71, 752, 780, 781)
_NODE = 7  # the kinds of member
_ELEMENT = 8
_LAST_BEAM = 32  # types up to this one are rods, beams and pipes


def read(path: Path) -> Draft:
    scanner = Scanner(b"\n" + plain_text(read_bytes(path), ()), first_line=0)
    file = _File()
    while scanner.skip_to(_DELIMITER):
        scanner.word()
        dataset = scanner.section(_DELIMITER)
        if not scanner.word():
            raise scanner.truncated("a dataset")
        if scanner.peek() not in (b"-1", b""):
            scanner.word()
            raise scanner.fault("this text is outside any dataset; each must start and end with a line of -1")
        if number := re.match(rb"\d{1,9}", dataset.word()):
            dataset.rest_of_line()
            file.take(int(number[0]), dataset)
    return file.draft()


class _File:
    def __init__(self) -> None:
        self.node_records: list[Array] = [np.empty((0, 4), int)]
        self.points: list[Array] = [np.empty((0, 3))]
        self.blocks: list[Elements] = []
        self.groups: list[tuple[int, str, Array]] = []  # number, name, rows of members
        self.moved_systems: list[int] = []
        self.notes: list[str] = []

    def take(self, number: int, scanner: Scanner) -> None:
        what = f"dataset {number}"
        if number == 2411:
            records, points = scanner.table(-(-scanner.words_left() // 7), what, ("i4", 4), ("f8", 3))
            self.node_records.append(records)
            self.points.append(points)
        elif number == 2412:
            self.blocks.append(_elements(scanner.lines(None, what).as_integers().values))
        elif number in _GROUP_WIDTHS:
            while scanner.peek():
                group, *_, count = scanner.integers(8, what).tolist()
                name = _next_line(scanner)
                self.groups.append((group, name, scanner.table(count, what, ("i4", _GROUP_WIDTHS[number]))[0]))
        elif number == 2420:
            scanner.word()
            _next_line(scanner)
            while scanner.peek():
                system, kind, _ = scanner.integers(3, what).tolist()
                _next_line(scanner)
                if not np.allclose(scanner.floats(12, what), np.eye(4, 3).ravel(), rtol=0, atol=1e-12) or kind:
                    self.moved_systems.append(system)
        elif number == 164:
            scanner.word()
            scanner.rest_of_line()
            if (per_metre := scanner.floats(1, what)[0]) != 1 and per_metre > 1e-30:
                self.notes.append(f"its unit of length is {1 / per_metre:.6g} m; for metres, give that as the scale")
        elif number in _OBSOLETE:
            raise scanner.fault(f"the obsolete {what} is not supported; export datasets 2411, 2412 and 2467")

    def draft(self) -> Draft:
        records = np.concatenate(self.node_records)
        points = np.concatenate(self.points)
        # Programs disagree on whether coordinates are given in the export system.
        for node, system in records[np.isin(records[:, 1], self.moved_systems), :2][:1]:
            raise InputError(
                f"node {node} has the local coordinate system {system}, which is not supported; "
                "export the mesh in the global Cartesian system"
            )
        elements = index_nodes(join(self.blocks), records[:, 0], points)
        numbers = {_NODE: records[:, 0], _ELEMENT: np.empty(0, int) if elements.numbers is None else elements.numbers}
        names = {number: name for number, name, _ in self.groups}
        parts: dict[int, list[tuple[tuple[str, ...], Array]]] = {_NODE: [], _ELEMENT: []}
        for number, name, members in self.groups:
            for kind in parts:
                wanted = members[members[:, 0] == kind, 1]
                found = positions(numbers[kind], wanted)
                for missing in wanted[found < 0][:1]:
                    entity = "node" if kind == _NODE else "element"
                    raise InputError(f"group {number} lists {entity} {missing}, which the file does not define")
                parts[kind].append((tags_of(number, names | {number: name}), found))
        groups = join_groups([*parts[_ELEMENT], *elements.groups.items()])
        node_sets = Elements.node_sets(join_groups(parts[_NODE]))
        return to_draft(points, join([replace(elements, groups=groups), node_sets]), base=1, notes=self.notes)


def _next_line(scanner: Scanner) -> str:
    """The name on the line after this one, which may be blank."""
    scanner.rest_of_line()
    if not scanner.peek().isdigit():
        scanner.skip_to(rb"\S")
    return decode(scanner.rest_of_line())


def _elements(values: Array) -> Elements:
    starts = np.empty(len(values) // 6, np.int64)
    found, end = _find_records(values, starts)
    if end < len(values):
        raise InputError(f"the record of element {values[end]} does not fit dataset 2412; its count of nodes is wrong")
    numbers, kinds, properties, materials, _, sizes = values[starts[:found, None] + np.arange(6)].T
    shapes = look_up(100 * kinds.clip(0, 999) + sizes.clip(0, 99), lambda key: _shape(*divmod(key, 100)))
    nodes = values[ranges(starts[:found] + np.where(kinds <= _LAST_BEAM, 9, 6), sizes)]
    groups: Groups = {}
    for kind, tables in [("property", properties), ("material", materials)]:
        if len(by_value := members_by_value(tables)) > 1:
            groups |= {(f"{kind}={value}",): members for value, members in by_value.items()}
    return Elements(nodes, offsets_of(sizes)[:-1], shapes, groups, numbers)


def _shape(kind: int, size: int) -> tuple[int, int, int]:
    """Nodes run around a cell, so it is a polygon whatever its order; a last one of 7 or 9 is at its centre."""
    if 101 <= kind <= 118:
        raise InputError(SOLID.format(f"it has elements of type {kind}"))
    if (kind <= _LAST_BEAM or kind in (171, 172)) and size in (2, 3):  # those two are axisymmetric shells
        return 1, size, 1
    if kind > 118:  # springs, masses, rigid links and the like
        return 0, size, 1
    if (kind, size) == (94, 9):  # Gmsh's quadrilateral of order 2, with its corners first
        return 2, 4, 2
    order = (kind % 10 - 1) % 3 + 1
    if kind <= _LAST_BEAM or size not in {1: (3, 4), 2: (6, 7, 8, 9), 3: (9, 12)}[order]:
        raise InputError(f"elements of type {kind} with {size} nodes are not supported; use elements of order 1 or 2")
    return 2, size - size % order, 1


@kernel
def _find_records(values: Array, starts: Array) -> tuple[int, int]:
    """Store where each element starts; return how many are sound, and where they end."""
    found = position = 0
    while position + 6 <= len(values):
        header = 9 if values[position + 1] <= _LAST_BEAM else 6
        if not 0 < values[position + 5] <= len(values) - position - header:
            break
        starts[found] = position
        found += 1
        position += header + values[position + 5]
    return found, position
