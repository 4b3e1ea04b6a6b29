"""The data arrays of VTK's XML files: text, base64 or raw, inline or appended, plain or compressed."""

import binascii
import lzma
import re
import zlib
from bisect import bisect_right

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import as_integers
from pvem.mesh.readers.markup import Element, count_in, numbers_in, own_text, parse_xml
from pvem.mesh.readers.text import quote

TYPES = {
    **{f"{name}{bits}": f"{name[0].lower()}{bits // 8}" for name in ("Int", "UInt") for bits in (8, 16, 32, 64)},
    **{"Float32": "f4", "Float64": "f8"},
}
_COMPRESSORS = ("vtkZLibDataCompressor", "vtkLZ4DataCompressor", "vtkLZMADataCompressor")


class Document:
    def __init__(self, data: bytes) -> None:
        self.appended = memoryview(b"")
        self.raw = False
        if opening := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # raw bytes are not XML
            end = data.rfind(b"</AppendedData")
            if end < opening.end():
                raise InputError("the file ends within its appended data; it is truncated, so save or copy it again")
            self.appended = memoryview(data)[opening.end() : end]
            self.raw = b"raw" in opening[1]
            data = data[: opening.start()] + b"</VTKFile>"
        self.root = parse_xml(data)
        self.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.byte_order + ("u8" if self.root.get("header_type") == "UInt64" else "u4"))
        starts = {count_in(element, "offset") for element in self.root.iterfind(".//*[@format='appended']")}
        self.bounds = sorted(starts | {len(self.appended)})

    def values(self, array: Element, count: int | None = None) -> Array:
        """The numbers in a <DataArray>, of which there must be `count` if that is given."""
        what = f"the array {quote(array.get('Name', 'Points'))}"
        if array.get("type") not in TYPES:
            raise InputError(f"{what} has the unknown type {quote(array.get('type', ''))}")
        dtype = np.dtype(self.byte_order + TYPES[array.get("type", "")])
        if array.get("format", "ascii") == "ascii":
            values = numbers_in(array, what)
            values = values if dtype.kind == "f" else as_integers(values, f"the values of {what}")
        elif (compressor := self.root.get("compressor")) and compressor not in _COMPRESSORS:
            raise InputError(f"the compressor {quote(compressor)} is not supported; save the file with ZLib")
        else:
            try:
                values = np.frombuffer(self._unpack(self._stored(array)), dtype)
            except (ValueError, IndexError, OverflowError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{what} is truncated or damaged ({error}); save or copy the file again") from None
            with np.errstate(invalid="ignore"):
                values = values.astype(float if dtype.kind == "f" else np.int64)
        if count is not None and len(values) != count:
            raise InputError(f"{what} has {len(values)} values, but the header calls for {count}; write it again")
        return values

    def _stored(self, array: Element) -> bytes | memoryview:
        if array.get("format") != "appended":
            return _from_base64(own_text(array))
        start = count_in(array, "offset")
        if self.raw:
            return self.appended[start:]
        return _from_base64(bytes(self.appended[start : self.bounds[bisect_right(self.bounds, start)]]))

    def _unpack(self, stored: bytes | memoryview) -> bytes | memoryview:
        width = self.header.itemsize
        compressor = self.root.get("compressor")
        first = int(np.frombuffer(stored, self.header, 1)[0])
        if first * (width if compressor else 1) > len(stored) - width:
            raise ValueError("its header claims more than the file holds")
        if not compressor:
            return stored[width : width + first]
        _, full, last, *packed_sizes = np.frombuffer(stored, self.header, 3 + first).tolist()
        blocks = []
        position = width * (3 + first)
        for index, packed in enumerate(packed_sizes):
            size = last if last and index == first - 1 else full
            blocks.append(_decompress(compressor, stored[position : position + packed], size))
            if len(blocks[-1]) != size:
                raise ValueError("a block has the wrong size")
            position += packed
        return b"".join(blocks)


def _from_base64(text: bytes) -> bytes:
    """The header and the data may have been encoded one by one, each with its own padding."""
    parts = b"".join(text.split()).split(b"=")
    return b"".join(binascii.a2b_base64(part + b"==") for part in parts if part)


def _decompress(compressor: str, block: bytes | memoryview, size: int) -> bytes:
    if compressor == "vtkLZ4DataCompressor":
        output = np.empty(min(size, 255 * len(block)), np.uint8)  # LZ4 cannot pack any tighter
        return output[: _expand_lz4(np.frombuffer(block, np.uint8), output)].tobytes()
    stream = zlib.decompressobj() if "ZLib" in compressor else lzma.LZMADecompressor()
    expanded = stream.decompress(block, size + 1)
    if not stream.eof:
        raise ValueError("a block is incomplete")
    return expanded


@kernel
def _expand_lz4(block: Array, output: Array) -> np.int64:
    """Decode an LZ4 block, in which literal runs alternate with copies of earlier output; return the bytes written."""
    read = written = np.int64(0)
    while read < len(block):
        token = np.int64(block[read])
        distance = np.int64(0)
        read += 1
        for copying in range(2):
            if copying:
                if read + 2 > len(block):
                    return written
                distance = np.int64(block[read]) + 256 * np.int64(block[read + 1])
                read += 2
            length = token & 15 if copying else token >> 4
            more = length == 15
            while more and read < len(block):
                length = length + np.int64(block[read])
                more = block[read] == 255
                read = read + 1
            length += 4 * copying
            if written + length > len(output) or not (
                0 < distance <= written if copying else read + length <= len(block)
            ):
                return np.int64(0)
            for step in range(length):
                output[written + step] = output[written + step - distance] if copying else block[read + step]
            written = written + length
            read = read if copying else read + length
    return written
