"""STL: triangles that each give the coordinates of their own corners. Equal points become one vertex.

A text file has one or more solids, which are tags by name and by number from 1. A binary file has 80 bytes, a count,
and for each triangle a normal and three corners in single precision and two more bytes.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, numbered_groups
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, read_bytes


def read(path: Path) -> Draft:
    data = read_bytes(path)
    count = int.from_bytes(data[80:84], "little")
    if len(data) == 84 + 50 * count or b"\0" in data[:84]:  # a binary file too may start with "solid"
        scanner = Scanner(data, "<")
        scanner.position = min(84, len(data))
        _, corners, attributes = scanner.table(count, "the triangles", ("f4", 3), ("f4", 9), ("u2", 1))
        if len(data) - scanner.position >= 50:
            raise scanner.fault(f"there are more than the {count} triangles that the file declares; save it again")
        notes = ("took no tags from the attribute bytes of its triangles",) if len(np.unique(attributes)) > 1 else ()
        return replace(welded(corners.reshape(-1, 3), {}), notes=notes)
    return welded(*_solids(Scanner(plain_text(data, ()))))


def welded(corners: Array, groups: Groups, offsets: Array | None = None) -> Draft:
    """The cells whose corners lie end to end, by default three by three, with one vertex for each distinct point."""
    offsets = np.arange(0, len(corners) + 1, 3) if offsets is None else offsets
    _, firsts, vertices = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    connectivity = np.argsort(np.argsort(firsts))[vertices.ravel()]  # vertices in the order of their first use
    return Draft(corners[np.sort(firsts)], offsets, connectivity, groups)


def _solids(scanner: Scanner) -> tuple[Array, Groups]:
    corners = [np.empty((0, 3))]
    names = {}
    while word := scanner.word():
        if word.lower() != b"solid":
            raise scanner.fault("expected 'solid'; save the file again as STL")
        names[len(corners)] = decode(scanner.rest_of_line())
        solid = scanner.section(rb"(?i)endsolid")
        if not scanner.rest_of_line():
            raise scanner.truncated("a solid")
        text = solid.data.lower()
        numbers = re.sub(rb"facet[ \t]+normal[^\n]*?(?=outer|\n)|outer[ \t]+loop|endloop|endfacet|vertex", b"", text)
        lines = Scanner(numbers, first_line=solid.first_line).lines(None, "the vertices")
        lines.require(lines.widths % 3 == 0, "a vertex must have three coordinates")
        if len(lines.values) != 9 * text.count(b"endloop"):
            raise InputError("each facet must have three vertices; save the mesh as triangles, or as OBJ")
        corners.append(lines.values.reshape(-1, 3))
    numbers_of_cells = np.repeat(np.arange(len(corners)), [len(own) // 3 for own in corners])
    return np.concatenate(corners), numbered_groups(numbers_of_cells, names)
