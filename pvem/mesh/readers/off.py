"""Geomview's OFF, with polygons of any size. Colours and normals are skipped."""

import re
from pathlib import Path

import numpy as np

from pvem.base.arrays import offsets_of
from pvem.mesh.draft import Draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import plain_text, read_bytes


def read(path: Path) -> Draft:
    scanner = Scanner(plain_text(read_bytes(path)))
    if re.match(rb"\s*\w*(4OFF|4nOFF|nOFF|OFF\s+BINARY)", scanner.data):
        raise scanner.fault("binary OFF, 4OFF and nOFF are not supported; save the mesh as plain OFF")
    if keyword := re.match(rb"\s*(ST)?C?N?OFF", scanner.data, re.IGNORECASE):
        scanner.position = keyword.end()
    vertex_count = scanner.count("the vertices")
    face_count = scanner.count("the faces")
    scanner.rest_of_line()

    vertices = scanner.lines(vertex_count, "the vertices", at_least=2)
    vertices.require(vertices.widths == vertices.widths[:1], "this vertex has not as many numbers as the first")
    points = vertices.values.reshape(vertex_count, -1)[:, :3] if vertex_count else np.empty((0, 2))

    faces = scanner.lines(face_count, "the faces")
    sizes = faces.integers(0)
    faces.require(sizes < faces.widths, "the face has fewer indices than it declares; it is truncated or miscounted")
    connectivity = faces.runs(1, sizes)
    scanner.expect_no_number("the faces")
    return Draft(points, offsets_of(sizes), connectivity)
