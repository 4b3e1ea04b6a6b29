"""Geomview's OFF, with polygons of any size. Colours and normals are skipped."""

import re
from pathlib import Path

import numpy as np

from pvem.arrays import offsets_of, ranges
from pvem.mesh.draft import Draft, as_integers, is_whole
from pvem.mesh.readers.scanner import Scanner, plain_text, read_bytes


def read(path: Path) -> Draft:
    scanner = Scanner(plain_text(read_bytes(path)))
    if keyword := re.match(rb"\s*(ST)?C?N?OFF", scanner.data, re.IGNORECASE):
        scanner.position = keyword.end()
    vertex_count, face_count = scanner.count("the vertices"), scanner.count("the faces")
    scanner.rest_of_line()

    start = scanner.position
    words, values = scanner.lines(vertex_count, "the vertices", at_least=2)
    widths = np.diff(words)
    scanner.require(widths == widths[:1], start, words, "this vertex has not as many numbers as the first")
    points = values.reshape(vertex_count, -1)[:, :3] if vertex_count else np.empty((0, 2))

    start = scanner.position
    words, values = scanner.lines(face_count, "the faces")
    sizes = values[words[:-1]]
    sound = is_whole(sizes) & (sizes >= 0) & (sizes < np.diff(words))
    scanner.require(sound, start, words, "the face has fewer indices than it declares; it is truncated or miscounted")
    if scanner.word()[:1].isdigit():
        raise scanner.fault(f"there are more than the {face_count} faces that the header declares; correct the header")
    sizes = sizes.astype(np.int64)
    return Draft(points, offsets_of(sizes), as_integers(values[ranges(words[:-1] + 1, sizes)], "vertex indices"))
