"""Legacy VTK, as text or binary: unstructured grids, polygonal data, and structured grids of one layer."""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.checks import LARGEST_COORDINATE
from pvem.mesh.draft import Draft
from pvem.mesh.readers import vtk_cells
from pvem.mesh.readers.elements import SOLID
from pvem.mesh.readers.lists import counted_lists
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, quote, read_bytes

_TYPES = {
    **{b"char": "i1", b"signed_char": "i1", b"short": "i2", b"int": "i4", b"long": "i8", b"vtkidtype": "i4"},
    **{b"unsigned_char": "u1", b"unsigned_short": "u2", b"unsigned_int": "u4", b"unsigned_long": "u8"},
    **{b"vtktypeint%d" % bits: f"i{bits // 8}" for bits in (8, 16, 32, 64)},
    **{b"vtktypeuint%d" % bits: f"u{bits // 8}" for bits in (8, 16, 32, 64)},
    **{b"float": "f4", b"double": "f8", b"vtktypefloat32": "f4", b"vtktypefloat64": "f8"},
}
_LISTS = {
    b"CELLS": 0,
    b"VERTICES": vtk_cells.VERTICES,
    b"LINES": vtk_cells.POLYLINE,
    b"POLYGONS": vtk_cells.POLYGON,
    b"TRIANGLE_STRIPS": vtk_cells.STRIP,
}
_WIDTHS = {b"VECTORS": 3, b"NORMALS": 3, b"TENSORS": 9, b"TENSORS6": 6}
_WIDTHS |= {b"GLOBAL_IDS": 1, b"PEDIGREE_IDS": 1, b"EDGE_FLAGS": 1}
_STRUCTURED = (b"STRUCTURED_GRID", b"RECTILINEAR_GRID", b"STRUCTURED_POINTS")
_AXES = (b"X_COORDINATES", b"Y_COORDINATES", b"Z_COORDINATES")
_SECTIONS = [*_LISTS, *_WIDTHS, b"POINTS", b"CELL_TYPES", b"CELL_DATA", b"POINT_DATA", b"FIELD", b"CONNECTIVITY"]
_SECTIONS += [b"SCALARS", b"COLOR_SCALARS", b"LOOKUP_TABLE", b"TEXTURE_COORDINATES", b"DIMENSIONS", *_AXES]
# A blank line should end metadata, but editors add and drop those; so look for the next section or field array.
_NEXT_ARRAY = rb"\n[ \t]*((%b)[ \t]|\S+[ \t]+\d+[ \t]+\d+[ \t]+(?i:%b|bit|string)\b)" % (
    b"|".join(_SECTIONS),
    b"|".join(_TYPES),
)
_HEADER = re.compile(rb"(?:^|\s)(ASCII|BINARY)\s+(?:#[^\r\n]*\s+)*DATASET\s+(\w+)", re.IGNORECASE)


def read(path: Path) -> Draft:
    data = read_bytes(path)
    header = _HEADER.search(data)
    if not header:
        raise InputError("there is no ASCII or BINARY line followed by DATASET, so this is not a legacy VTK file")
    dataset = header[2].upper()
    if dataset not in (b"UNSTRUCTURED_GRID", b"POLYDATA", *_STRUCTURED):
        raise InputError(f"the VTK dataset {quote(dataset)} is not supported; save an unstructured grid")
    if header[1].upper() == b"BINARY":
        scanner = Scanner(data, ">")
        scanner.position = header.end()
    else:
        scanner = Scanner(plain_text(data[header.end() :], (b"#",)), first_line=1 + data.count(b"\n", 0, header.end()))
    return (_StructuredFile(scanner, dataset) if dataset in _STRUCTURED else _File(scanner)).read()


class _File:
    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        self.points: Array = np.empty((0, 3))
        self.types: Array = np.empty(0, int)
        self.lists: dict[int, tuple[Array, Array]] = {}
        self.arrays: dict[bytes, dict[str, Array]] = {b"": {}, b"CELL_DATA": {}, b"POINT_DATA": {}}
        self.owner = b""  # what the arrays that follow belong to
        self.rows = 0  # how many of those there are

    def read(self) -> Draft:
        while keyword := self.keyword():
            self.section(keyword)
        self.complete()
        cells = (self.types, *self.lists[0]) if 0 in self.lists else vtk_cells.polydata_cells(self.lists)
        elements, parents = vtk_cells.vtk_elements(*cells)
        data = {
            name: array[parents] for name, array in self.arrays[b"CELL_DATA"].items() if len(array) == len(cells[0])
        }
        return vtk_cells.vtk_draft(self.points, elements, data, self.arrays[b""])

    def complete(self) -> None:
        """Make the points and cells that the file only implies."""

    def keyword(self) -> bytes:
        self.skip_metadata()
        return self.scanner.word().upper()

    def skip_metadata(self) -> None:
        if self.scanner.peek().upper() == b"METADATA":
            self.scanner.skip_to(_NEXT_ARRAY)

    def section(self, keyword: bytes) -> None:
        scanner = self.scanner
        what = quote(keyword)
        if keyword == b"POINTS":
            self.points = self.array(3 * scanner.count(what), scanner.word(), what).astype(float).reshape(-1, 3)
        elif keyword in _LISTS:
            self.lists[_LISTS[keyword]] = self.cells(scanner.count(what), scanner.count(what), what)
        elif keyword == b"CELL_TYPES":
            self.types = self.array(scanner.count(what), b"int", what)
        elif keyword in self.arrays:
            self.owner = keyword
            self.rows = scanner.count(what)
        elif keyword == b"FIELD":
            scanner.word()
            for _ in range(scanner.count(what)):
                self.skip_metadata()
                if (name := scanner.word()) != b"NULL_ARRAY":
                    self.keep(name, scanner.count(what), scanner.count(what), scanner.word())
        else:
            self.attribute(keyword, scanner.word())

    def attribute(self, keyword: bytes, name: bytes) -> None:
        scanner = self.scanner
        what = quote(keyword)
        colour = b"unsigned_char" if scanner.byte_order else b"float"
        if keyword == b"SCALARS":
            kind = scanner.word()
            width = scanner.count(what) if scanner.peek().isdigit() else 1
            if scanner.word().upper() != b"LOOKUP_TABLE" or not scanner.word():
                raise scanner.fault("SCALARS must be followed by a line such as 'LOOKUP_TABLE default'")
            self.keep(name, width, self.rows, kind)
        elif keyword in _WIDTHS:
            self.array(_WIDTHS[keyword] * self.rows, scanner.word(), what)
        elif keyword == b"TEXTURE_COORDINATES":
            self.array(scanner.count(what) * self.rows, scanner.word(), what)
        elif keyword == b"COLOR_SCALARS":  # how VTK writes scalars of one unsigned byte
            width = scanner.count(what)
            values = self.array(width * self.rows, colour, what)
            if width == 1:
                self.arrays[self.owner][unquote(decode(name))] = values if scanner.byte_order else _bytes_of(values)
        elif keyword == b"LOOKUP_TABLE":
            self.array(4 * scanner.count(what), colour, what)
        elif keyword[:1].isalpha() and name:
            raise scanner.fault(f"the section {what} is not supported; save the mesh as .vtu")
        else:
            raise scanner.fault(
                f"expected a keyword but found {what}; the file is truncated, or a count above is wrong"
            )

    def cells(self, count: int, size: int, what: str) -> tuple[Array, Array]:
        scanner = self.scanner
        if scanner.peek().upper() != b"OFFSETS":
            return counted_lists(self.array(size, b"int", what), count)
        scanner.word()
        offsets = self.array(count, scanner.word(), what)
        if self.keyword() != b"CONNECTIVITY":
            raise scanner.fault("expected CONNECTIVITY; the file is truncated, or the count of offsets is wrong")
        return offsets if count else np.zeros(1, int), self.array(size, scanner.word(), what)

    def keep(self, name: bytes, width: int, rows: int, kind: bytes) -> None:
        values = self.array(width * rows, kind, quote(name))
        if width == 1:
            self.arrays[self.owner][unquote(decode(name))] = values

    def array(self, count: int, kind: bytes, what: str) -> Array:
        scanner = self.scanner
        kind = kind.lower()
        if scanner.byte_order:
            scanner.rest_of_line()
        if kind == b"string":
            self.skip_strings(count, what)
            return np.empty(0)
        if kind == b"bit":
            packed = scanner.integers((count + 7) // 8 if scanner.byte_order else count, what, "u1")
            return np.unpackbits(packed.astype(np.uint8))[:count] if scanner.byte_order else packed
        if kind not in _TYPES:
            raise scanner.fault(f"{what} has the unknown type {quote(kind)}") if kind else scanner.truncated(what)
        return scanner.table(count, what, (_TYPES[kind], 1))[0].ravel()

    def skip_strings(self, count: int, what: str) -> None:
        scanner = self.scanner
        if not scanner.byte_order:
            scanner.skip_to(_NEXT_ARRAY)
            return
        for _ in range(count):
            if scanner.position >= len(scanner.data):
                raise scanner.truncated(what)
            # The first two bits give the width of the length.
            start = scanner.position
            width = 8 >> (scanner.data[scanner.position] >> 6)
            length = int.from_bytes(scanner.data[start : start + width]) & ((1 << (8 * width - 2)) - 1)
            scanner.position = min(start + width + length, len(scanner.data))


class _StructuredFile(_File):
    """A grid of nx by ny by nz points, of which one count is 1. Points and cells run through x first."""

    def __init__(self, scanner: Scanner, dataset: bytes) -> None:
        super().__init__(scanner)
        self.dataset = dataset
        self.counts = [0, 0, 0]
        self.axes = dict.fromkeys(_AXES, np.empty(0))
        self.origin = np.zeros(3)
        self.spacing = np.ones(3)

    def section(self, keyword: bytes) -> None:
        what = quote(keyword)
        if keyword == b"DIMENSIONS":
            self.counts = [self.scanner.count(what) for _ in range(3)]
        elif keyword in _AXES:
            self.axes[keyword] = self.array(self.scanner.count(what), self.scanner.word(), what)
        elif keyword == b"ORIGIN":
            self.origin = self.vector(what)
        elif keyword in (b"SPACING", b"ASPECT_RATIO"):
            self.spacing = self.vector(what)
        else:
            super().section(keyword)

    def array(self, count: int, kind: bytes, what: str) -> Array:
        """Text is rounded to the precision that it declares, since checkpoints are tied to those coordinates."""
        values = super().array(count, kind, what)
        with np.errstate(over="ignore"):
            return values.astype(np.float32) if kind.lower() == b"float" else values

    def vector(self, what: str) -> Array:
        """Three numbers that are text even in a binary file."""
        values = Scanner(self.scanner.rest_of_line()).floats(3, what)
        if not (np.abs(values) < LARGEST_COORDINATE).all():
            raise self.scanner.fault(f"{what} is not finite")
        return values

    def complete(self) -> None:
        spanned = [count for count in self.counts if count != 1]
        if len(spanned) == 3 and min(spanned):
            raise InputError(SOLID.format(f"it is a grid of {' x '.join(map(str, spanned))} points"))
        if len(spanned) != 2 or not 0 < math.prod(spanned) < 2**29:
            raise InputError(f"DIMENSIONS {self.counts} are not those of a 2D grid of up to 2**29 points")
        if self.dataset == b"STRUCTURED_POINTS":
            steps = _lattice([np.arange(count) for count in self.counts])
            self.points = self.origin + steps * self.spacing
        elif self.dataset == b"RECTILINEAR_GRID" and [len(axis) for axis in self.axes.values()] == self.counts:
            self.points = _lattice(list(self.axes.values()))
        if len(self.points) != math.prod(spanned):
            raise InputError(f"the coordinates do not fit DIMENSIONS {self.counts}; write the file again")
        if self.arrays[b"POINT_DATA"].get(vtk_cells.GHOST_TYPE, np.zeros(0)).max(initial=0) > 1:
            raise InputError("blanked points are not supported; save the visible cells as an unstructured grid")
        width, height = spanned
        firsts = np.arange(width * height).reshape(height, width)[:-1, :-1].ravel()
        quads = firsts[:, None] + [0, 1, width + 1, width]
        self.types = np.full(len(quads), vtk_cells.QUAD)
        self.lists[0] = np.arange(0, quads.size + 1, 4), quads.ravel()


def _lattice(axes: list[Array]) -> Array:
    """All points with a coordinate from each of three axes, shape (points, 3), running through x first."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3).astype(float)


def _bytes_of(fractions: Array) -> Array:
    return np.rint(255 * np.nan_to_num(fractions).clip(0, 1)).astype(int)
