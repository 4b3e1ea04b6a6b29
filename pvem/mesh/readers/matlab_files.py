"""The variables of a MAT-file: matrices as arrays, cell arrays as arrays of objects, and structs as dictionaries.

Anything else is None. SciPy's reader of versions 5 to 7 is not used, as one damaged byte can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.errors import InputError
from pvem.mesh.readers.hdf5 import MAGIC, open_hdf5, values_of
from pvem.mesh.readers.text import read_bytes

_HEADER_BYTES = 128
_HDF5_START = 512  # in version 7.3
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX = 14
_COMPRESSED = 15
_CELL = 1
_STRUCT = 2
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX = 0x800


def read_variables(path: Path, wanted: set[str]) -> dict[str, Any]:
    """Only structs, and variables and fields whose names in lower case are `wanted`, are decoded."""
    if read_bytes(path, _HDF5_START + len(MAGIC))[_HDF5_START:] == MAGIC or read_bytes(path, len(MAGIC)) == MAGIC:
        with open_hdf5(path, "a MAT-file") as file:
            return _hdf5_group(file, wanted, top=True)
    data = memoryview(read_bytes(path))
    try:
        order = {b"IM": "<", b"MI": ">"}.get(bytes(data[_HEADER_BYTES - 2 : _HEADER_BYTES]))
        if order is None:
            raise ValueError("it has no header of version 5 or later")
        return dict(_Level5(order, wanted).variables(data[_HEADER_BYTES:]))
    except (ValueError, LookupError, TypeError, RuntimeError, struct.error, zlib.error) as error:
        raise InputError(f"the file is damaged or is not a MAT-file ({error}); save it again with -v7") from None


class _Level5:
    def __init__(self, order: str, wanted: set[str]) -> None:
        self.order = order
        self.wanted = wanted
        self.tag = struct.Struct(order + "II").unpack_from

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """The type and contents of each data element."""
        position = 0
        while position < len(data):
            kind, size = self.tag(data, position)
            if kind >> 16:  # a small element shares eight bytes with its tag
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            if position + 8 + size > len(data):
                raise ValueError("it is truncated")
            yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        for kind, contents in self.elements(data):
            if kind == _COMPRESSED:
                yield from self.variables(memoryview(zlib.decompress(contents)))
            elif kind == _MATRIX:
                name = bytes(list(self.elements(contents))[2][1]).decode("ascii", "replace")
                yield name, self.matrix(contents, skip=name.lower() not in self.wanted, top=True)

    def matrix(self, data: memoryview, skip: bool = False, top: bool = False) -> Any:
        if not data:
            return np.empty((0, 0))
        (_, flags), (_, dimensions), _, *parts = self.elements(data)
        bits = self.tag(flags)[0]
        kind = bits & 0xFF
        if bits & _COMPLEX or not (
            top if kind == _STRUCT else not skip and (kind == _CELL or kind in _NUMERIC_CLASSES)
        ):
            return None
        shape = struct.unpack(f"{self.order}{len(dimensions) // 4}I", dimensions)
        if kind == _STRUCT:
            return self.fields(parts) if math.prod(shape) == 1 else None
        if kind == _CELL:
            values = np.fromiter((self.matrix(contents) for _, contents in parts), object, len(parts))
        else:
            values = np.frombuffer(parts[0][1], self.order + _NUMBERS[parts[0][0]])
        return values.reshape(shape, order="F")

    def fields(self, parts: list[tuple[int, memoryview]]) -> dict[str, Any]:
        (_, width), (_, packed), *values = parts
        names = np.char.decode(np.frombuffer(packed, f"S{struct.unpack(self.order + 'I', width)[0]}"), "ascii").tolist()
        return {
            name: self.matrix(contents, skip=name.lower() not in self.wanted)
            for name, (_, contents) in zip(names, values, strict=True)
        }


def _hdf5_group(group: Any, wanted: set[str], top: bool = False) -> dict[str, Any]:
    """Version 7.3 stores matrices transposed, and cell arrays as references."""
    variables: dict[str, Any] = {name: None for name in group if not name.startswith("#")}
    for name in variables:
        if hasattr(item := group[name], "keys"):
            variables[name] = _hdf5_group(item, wanted) if top else None
        elif name.lower() in wanted:
            values = variables[name] = values_of(item).T
            for index, reference in np.ndenumerate(values) if values.dtype == object else ():
                values[index] = group[reference][()].T
    return variables
