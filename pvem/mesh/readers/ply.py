"""Stanford PLY, as text or binary: a header that lists elements and their properties, and then their records.

A property is a number, or a list that starts with its length. `vertex` has x, y and perhaps z; `face` has the list
`vertex_indices`; `edge` has `vertex1` and `vertex2`. Other integer properties of faces and edges are tags.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Draft, as_integers
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import Elements, join, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, quote, read_bytes

_BYTE_ORDERS = {b"ascii": "", b"binary_little_endian": "<", b"binary_big_endian": ">"}
_TYPES = {
    **{b"char": "i1", b"short": "i2", b"int": "i4", b"uchar": "u1", b"ushort": "u2", b"uint": "u4"},
    **{b"%b%d" % (name, 8 * size): f"{name.decode()[0]}{size}" for name in (b"int", b"uint") for size in (1, 2, 4, 8)},
    **{b"float": "f4", b"double": "f8", b"float32": "f4", b"float64": "f8"},
}


@dataclass
class _Element:
    name: bytes
    count: int
    types: dict[str, list[np.dtype]] = field(default_factory=dict)  # of each property; of a list, length and entries
    values: dict[str, Array] = field(default_factory=dict)
    lengths: dict[str, Array] = field(default_factory=dict)  # of the lists

    def numbers(self) -> dict[str, Array]:
        return {name: values for name, values in self.values.items() if name not in self.lengths}


def read(path: Path) -> Draft:
    data = read_bytes(path)
    end = re.search(rb"end_header[ \t]*(\r\n|\r|\n)", data)
    if not end:
        raise InputError("there is no end_header; the file is truncated, or is not PLY")
    header = plain_text(data[: end.end()], ())
    byte_order, elements = _header(Scanner(header))
    body = data[end.end() :]
    scanner = Scanner(body, byte_order) if byte_order else Scanner(plain_text(body), "", 1 + header.count(b"\n"))
    for element in elements:
        (_read_binary if byte_order else _read_text)(scanner, element)
    if not byte_order:
        scanner.expect_no_number("the records")

    points = np.empty((0, 2))
    blocks = []
    notes = []
    for element in elements:
        numbers = element.numbers()
        corners = next((name for name in ("vertex_indices", "vertex_index") if name in element.lengths), None)
        if element.name == b"vertex" and {"x", "y"} <= numbers.keys():
            points = np.column_stack([numbers[axis] for axis in "xyz" if axis in numbers]).astype(float)
        elif element.name == b"face" and corners:
            nodes = as_integers(element.values[corners], "vertex indices")
            blocks.append(Elements.polygons(element.lengths[corners], nodes, groups_in_data(numbers)))
        elif element.name == b"edge" and {"vertex1", "vertex2"} <= numbers.keys():
            pairs = as_integers(np.column_stack([numbers.pop("vertex1"), numbers.pop("vertex2")]), "vertex indices")
            blocks.append(Elements.tagged_lines(pairs, groups_in_data(numbers)))
        elif element.count and element.name in (b"vertex", b"face", b"tristrips"):
            raise InputError(
                f"the element {quote(element.name)} is not supported in this form; save vertices and faces"
            )
        elif element.count and element.name == b"edge":
            notes.append("ignored its edges, which have no vertex1 and vertex2")
    return to_draft(points, join(blocks), notes=notes)


def _header(scanner: Scanner) -> tuple[str, list[_Element]]:
    byte_order = ""
    elements: list[_Element] = []
    while (keyword := scanner.word()) not in (b"end_header", b""):
        if keyword == b"format" and scanner.peek() in _BYTE_ORDERS:
            byte_order = _BYTE_ORDERS[scanner.word()]
        elif keyword == b"element":
            elements.append(_Element(scanner.word(), scanner.count("the element")))
        elif keyword == b"property" and elements:
            kinds = [scanner.word(), scanner.word()] if (kind := scanner.word()) == b"list" else [kind]
            if not set(kinds) <= _TYPES.keys() or (len(kinds) == 2 and _TYPES[kinds[0]][0] == "f"):
                raise scanner.fault(f"the type {quote(b' '.join(kinds))} is not supported")
            elements[-1].types[decode(scanner.word())] = [np.dtype(byte_order + _TYPES[kind]) for kind in kinds]
        elif keyword not in (b"ply", b"comment", b"obj_info"):
            raise scanner.fault(f"expected a line of a PLY header but found {quote(keyword)}")
        scanner.rest_of_line()
    return byte_order, [element for element in elements if element.types]


def _read_text(scanner: Scanner, element: _Element) -> None:
    what = f"the element {quote(element.name)}"
    lines = scanner.lines(element.count, what)
    column = np.zeros(element.count, np.int64)
    for name, types in element.types.items():
        sizes = np.ones_like(column)
        if len(types) == 2:
            sizes = element.lengths[name] = lines.integers(column)
            column = column + 1
        lines.require((sizes >= 0) & (column + sizes <= lines.widths), f"a line of {what} has too few numbers")
        if types[-1].kind == "f":
            with np.errstate(over="ignore"):  # coordinates are checked later
                element.values[name] = lines.values[ranges(lines.offsets[:-1] + column, sizes)].astype(types[-1])
        else:
            element.values[name] = lines.runs(column, sizes)
        column = column + sizes


def _read_binary(scanner: Scanner, element: _Element) -> None:
    data = np.frombuffer(scanner.data, np.uint8)
    layout = np.array([[types[0].itemsize * (len(types) - 1), types[-1].itemsize] for types in element.types.values()])
    starts = np.empty(min(element.count, len(data)), np.int64)
    end = _find_records(data, scanner.position, layout, scanner.byte_order == ">", starts)
    if end < 0 or len(starts) < element.count:
        raise scanner.truncated(f"the element {quote(element.name)}")
    scanner.position = end

    def take(sizes: Array, dtype: np.dtype) -> Array:
        nonlocal starts
        values = data[ranges(starts, sizes * dtype.itemsize)].view(dtype)
        starts = starts + sizes * dtype.itemsize
        with np.errstate(invalid="ignore"):
            return values.astype(float if dtype.kind == "f" else np.int64)

    for name, types in element.types.items():
        sizes = np.ones_like(starts)
        if len(types) == 2:
            sizes = element.lengths[name] = take(sizes, np.dtype(types[0].str.replace("i", "u")))
        element.values[name] = take(sizes, types[-1])


@kernel
def _find_records(data: Array, position: int, layout: Array, big_endian: bool, starts: Array) -> int:
    """Store where each record starts, and return where the last one ends, or -1 if that is beyond the data.

    Each row of `layout` has the bytes of a property's length, which are 0 if it is no list, and those of an entry.
    """
    for record in range(len(starts)):
        starts[record] = position
        for row in range(len(layout)):
            width = layout[row, 0]
            if position + width > len(data):
                return -1
            length = 0 if width else 1
            for byte in range(width):
                length = min(256 * length + data[position + (byte if big_endian else width - 1 - byte)], len(data))
            position += width + length * layout[row, 1]
    return position if position <= len(data) else -1
