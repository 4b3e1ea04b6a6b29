"""Wavefront OBJ. Groups and materials tag the faces and lines that follow them."""

import re
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Draft, Groups, join_groups
from pvem.mesh.readers.elements import Elements, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, quote, read_bytes


def read(path: Path) -> Draft:
    text = plain_text(read_bytes(path), (b"#",)).replace(b"\\\n", b" ")
    if statement := re.search(rb"\n[ \t]*(surf|call|fo)[ \t]", b"\n" + text):
        raise InputError(f"the statement {quote(statement[1])} is not supported; export the surface as polygons")
    scanner, _, vertex_starts = _statements(text, b"v")
    vertices = scanner.lines(None, "the vertices", at_least=2)
    has_z = vertices.widths > 2
    vertices.require(has_z == has_z[:1], "this vertex has not as many coordinates as the first")
    points = vertices.columns(0, 3 if has_z.all() else 2)

    scanner, keywords, starts = _statements(text, b"fl")
    faces = scanner.lines(None, "the faces").as_integers()
    indices = faces.values
    sizes = faces.widths
    # A negative index counts back from the latest vertex.
    latest = np.repeat(np.searchsorted(vertex_starts, starts), sizes)
    nodes = np.where(indices < 0, latest + indices, indices - 1)
    shapes = np.column_stack([np.where(keywords == ord("f"), 2, 1), sizes, np.ones_like(sizes)])
    return to_draft(points, Elements(nodes, offsets_of(sizes)[:-1], shapes, _groups(text, starts)), base=1)


def _statements(text: bytes, keywords: bytes) -> tuple[Scanner, Array, Array]:
    """A scanner of only the arguments of statements with one-letter keywords; and each one's keyword and position."""
    data = np.frombuffer(text + b"\n", np.uint8).copy()
    starts = np.empty(text.count(b"\n") + 1, np.int64)
    count, bare = _blank_others(data, keywords[0], keywords[-1], starts)
    scanner = Scanner(data.tobytes())
    if bare >= 0:
        scanner.position = bare
        raise scanner.fault("the statement has no numbers; the file is truncated or damaged")
    return scanner, np.frombuffer(text, np.uint8)[starts[:count]], starts[:count]


def _groups(text: bytes, starts: Array) -> Groups:
    parts = []
    for keyword in (b"o", b"g", b"usemtl"):
        found = list(re.finditer(rb"\n[ \t]*" + keyword + rb"(?![^ \t\n])([^\n]*)", b"\n" + text))
        bounds = [*np.searchsorted(starts, [match.start() for match in found]), len(starts)]
        for match, first, last in zip(found, bounds, bounds[1:]):
            names = match[1].split() if keyword == b"g" else [match[1].strip()]
            parts += [((decode(name),), np.arange(first, last)) for name in names if name]
    return join_groups(parts)


@kernel
def _blank_others(data: Array, keyword: int, other_keyword: int, starts: Array) -> tuple[int, int]:
    """Leave only the arguments, without their `/texture/normal` parts, and the line ends.

    Return the number of statements, and the position of one that has no arguments or -1.
    """
    count = position = 0
    while position < len(data):
        while data[position] <= 32 and data[position] != 10:
            position += 1
        wanted = (data[position] == keyword or data[position] == other_keyword) and data[position + 1] <= 32
        if wanted:
            starts[count] = position
            data[position] = 32
            count += 1
        hidden = not wanted
        bare = wanted
        while data[position] != 10:
            hidden = not wanted or data[position] == 47 or (hidden and data[position] > 32)
            if hidden:
                data[position] = 32
            bare &= data[position] <= 32
            position += 1
        if bare:
            return count, position
        position += 1
    return count, -1
