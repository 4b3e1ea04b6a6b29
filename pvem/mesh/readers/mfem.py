"""MFEM mesh v1.0 to v1.3: keywords, each followed by a count and a list. Vertices are counted from 0.

    elements, boundary                      attribute, geometry, vertices
    attribute_sets, bdr_attribute_sets      "name", n, n attributes
    vertices                                the number of coordinates, and the coordinates; or else `nodes`

`nodes` gives a curved mesh as a finite element function: its values at the vertices, then those on each edge from
the lower vertex to the higher, then those inside the cells. Edges are numbered as the cells first meet them.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, join_groups, numbered_groups, overlay
from pvem.mesh.readers.elements import SOLID, Elements, join, look_up, to_draft
from pvem.mesh.readers.scanner import Scanner
from pvem.mesh.readers.text import decode, plain_text, quote, read_bytes
from pvem.mesh.topology import edge_keys

_EXPORT = "save it with Mesh::PrintVTU"
_SPACE = re.compile(
    rb"\s*FiniteElementSpace\s+FiniteElementCollection:\s*(\S+)\s+VDim:\s*([23])\s+Ordering:\s*([01])\s",
)
_NAMED_ORDERS = {b"Linear": 1, b"Quadratic": 2, b"Cubic": 3}


def read(path: Path) -> Draft:
    scanner = Scanner(plain_text(read_bytes(path), (b"#",)))
    header = b" ".join([scanner.word(), *scanner.rest_of_line().split()])
    if not re.fullmatch(rb"MFEM mesh v1\.[0-3]", header):
        raise InputError(f"the format {quote(header)} is not supported; {_EXPORT}")
    points = np.empty((0, 2))
    lists = dict.fromkeys([b"elements", b"boundary"], join([]))
    while (keyword := scanner.word()) not in (b"", b"mfem_mesh_end"):
        what = quote(keyword)
        if keyword == b"dimension":
            if scanner.count(what) == 3:
                raise InputError(SOLID.format("its dimension is 3"))
        elif keyword in lists:
            lists[keyword] = _elements(scanner, what)
        elif keyword in (b"attribute_sets", b"bdr_attribute_sets"):
            owner = b"elements" if keyword == b"attribute_sets" else b"boundary"
            lists[owner] = _named(lists[owner], scanner, what)
        elif keyword in (b"vertex_parents", b"coarse_elements"):  # repair finds the hanging nodes by itself
            scanner.skip_to(rb"[A-Za-z]")
        elif keyword == b"vertices":
            count = scanner.count(what)
            if scanner.peek() == b"nodes":
                scanner.word()
                points, lists[b"elements"] = _curved(scanner, lists[b"elements"], count)
            elif (width := scanner.count(what)) in (2, 3):
                points = scanner.table(count, what, ("f8", width))[0]
            else:
                raise scanner.fault(f"the vertices must have 2 or 3 coordinates, not {width}")
        elif keyword in (b"mfem_serial_mesh_end", b"communication_groups"):
            raise InputError("this is one rank's piece of a mesh; save the whole with ParMesh::PrintAsSerial")
        else:
            raise scanner.fault(f"expected a keyword of MFEM but found {what}; check it, and the count above")
    return to_draft(points, join(list(lists.values())))


def _elements(scanner: Scanner, what: str) -> Elements:
    lines = scanner.lines(scanner.count(what), what)
    shapes = look_up(lines.integers(1), _shape)
    sizes = shapes[:, 1]
    lines.require(lines.widths == 2 + sizes, "the element has the wrong number of vertices for its geometry")
    return Elements(lines.runs(2, sizes), offsets_of(sizes)[:-1], shapes, numbered_groups(lines.integers(0)))


def _shape(geometry: int) -> tuple[int, int, int]:
    if not 0 <= geometry <= 3:
        raise InputError(f"geometry {geometry} is not supported; use triangles (2) and squares (3)")
    return min(geometry, 2), geometry + 1, 1


def _named(elements: Elements, scanner: Scanner, what: str) -> Elements:
    parts = []
    for _ in range(scanner.count(what)):
        scanner.until(b'"')
        name = decode(scanner.until(b'"'))
        for attribute in scanner.integers(scanner.count(what), what):
            parts.append(((name,), elements.groups.get((str(attribute),), np.empty(0, int))))
    return replace(elements, groups=overlay(join_groups(parts), elements.groups))


def _curved(scanner: Scanner, cells: Elements, vertex_count: int) -> tuple[Array, Elements]:
    """The nodes at the vertices and on the edges, and the cells with those on their sides."""
    space = _SPACE.match(scanner.data, scanner.position)
    if not space:
        raise scanner.fault(f"expected a FiniteElementSpace with a collection, VDim and Ordering; {_EXPORT}")
    nodal = re.fullmatch(rb"H1(?:@[GU])?_2D_P([1-9]\d?)", space[1])
    order = int(nodal[1]) if nodal else _NAMED_ORDERS.get(space[1])
    if order is None:
        raise scanner.fault(f"nodes in the space {quote(space[1])} are not supported; {_EXPORT}")
    scanner.position = space.end()
    values = scanner.section(rb"mfem_").lines(None, "the nodes").values

    corners = cells.shapes[:, 1].astype(np.int64)
    sides = cells.sides(*cells.all_sides(np.arange(len(corners))))
    if not 0 <= sides.min(initial=0) <= sides.max(initial=0) < vertex_count < 2**31:
        raise InputError(f"a cell uses a vertex that is not among the {vertex_count} declared")
    _, first_side, edge = np.unique(edge_keys(sides, vertex_count), return_index=True, return_inverse=True)
    edge = np.argsort(np.argsort(first_side))[edge]
    inner = order - 1  # nodes on each edge
    outline_count = vertex_count + inner * len(first_side)
    count = outline_count + int(np.where(corners == 3, inner * (inner - 1) // 2, inner**2).sum())
    width = int(space[2])
    if len(values) != width * count:
        raise InputError(
            f"the nodes need {width * count} values but have {len(values)}; the file is truncated or damaged"
        )
    points = values.reshape(count, width) if space[3] == b"1" else values.reshape(width, count).T

    steps = np.where(sides[:, :1] < sides[:, 1:], np.arange(inner), np.arange(inner)[::-1])
    starts = offsets_of(corners * order)[:-1]
    nodes = np.empty(len(sides) * order, np.int64)
    nodes[ranges(starts, corners)] = sides[:, 0]
    nodes[ranges(starts + corners, corners * inner)] = (vertex_count + inner * edge[:, None] + steps).ravel()
    return points[:outline_count], replace(cells, nodes=nodes, starts=starts, shapes=cells.shapes * (1, 1, order))
