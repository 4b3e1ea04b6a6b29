"""What all versions of MSH share: element types, sections and physical names."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, join_groups, tags_of
from pvem.mesh.readers.elements import SOLID, Elements, index_nodes, join, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, quote

# The types of each order: line, triangle, triangle without inner nodes, quadrangle, quadrangle without inner nodes.
_ORDERS = {
    1: (1, 2, 2, 3, 3),
    2: (8, 9, 9, 10, 16),
    3: (26, 21, 20, 36, 39),
    4: (27, 23, 22, 37, 40),
    5: (28, 25, 24, 38, 41),
}
_SOLID_TYPES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93}


def _shapes(p: int) -> list[tuple[int, int, int, int]]:
    return [
        (p + 1, 1, 2, p),
        ((p + 1) * (p + 2) // 2, 2, 3, p),
        (3 * p, 2, 3, p),
        ((p + 1) ** 2, 2, 4, p),
        (4 * p, 2, 4, p),
    ]


# Element type: nodes, dimension, corners, order.
TYPES = {15: (1, 0, 1, 1)} | {kind: shape for p, kinds in _ORDERS.items() for kind, shape in zip(kinds, _shapes(p))}


def shape_of(kind: int) -> tuple[int, int, int, int]:
    if kind in _SOLID_TYPES:
        raise InputError(SOLID.format(f"it has volume elements of type {kind}"))
    if kind not in TYPES:
        raise InputError(f"element type {kind} is not supported; use triangles or quadrangles up to order 5")
    return TYPES[kind]


class File:
    """The sections that all versions share. While blocks are read, a group is keyed by its dimension and number."""

    end_mark = b"$End"

    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.names: dict[tuple[int, int], str] = {}  # by dimension and physical number
        self.node_numbers: list[Array] = [np.empty(0, int)]
        self.points: list[Array] = [np.empty((0, 3))]
        self.blocks: list[Elements] = []
        self.notes: set[str] = set()
        self.sections: dict[bytes, Callable[[], None]] = {b"$PhysicalNames": self.physical_names}

    def read(self) -> Draft:
        scanner = self.scanner
        sections = self.sections
        while scanner.skip_to(rb"\$(?!End|END)[A-Za-z]"):
            section = scanner.word()
            end = self.end_mark + section[1:]
            scanner.rest_of_line()
            if section in sections:
                sections[section]()
            else:
                scanner.skip_to(re.escape(end))
            if section == b"$ElementData":
                self.notes.add("took no tags from its $ElementData")
            if (word := scanner.word()).rstrip(b"$") != end:  # Netgen ends MSH 1 with $ENDELM$
                found = f"expected {quote(end)} but found {quote(word)}; a count in this section is wrong"
                raise scanner.fault(found) if word else scanner.truncated(quote(section))
        return self.draft()

    def draft(self) -> Draft:
        points = np.concatenate(self.points)
        elements = index_nodes(join(self.blocks), np.concatenate(self.node_numbers), points)
        names: list[dict[int, str]] = [{}, {}, {}, {}]  # one number may be used in two dimensions
        for (dimension, number), name in self.names.items():
            names[min(dimension, 3)][number] = name
        groups = join_groups(
            (tags_of(int(number), names[int(dimension)]), members)
            for (dimension, number), members in elements.groups.items()
        )
        return to_draft(points, replace(elements, groups=groups), base=1, notes=self.notes)

    def physical_names(self) -> None:
        for _ in range(self.scanner.count("$PhysicalNames")):
            first = self.scanner.count("$PhysicalNames")
            if self.scanner.peek().isdigit():
                keys = [(first, self.scanner.count("$PhysicalNames"))]
            else:  # MSH 2.0 gives no dimension
                keys = [(1, first), (2, first)]
            self.names |= dict.fromkeys(keys, decode(self.scanner.rest_of_line().strip(b'"')))

    def add_nodes(self, numbers: Array, points: Array) -> None:
        self.node_numbers.append(numbers.ravel())
        self.points.append(points[:, :3])
