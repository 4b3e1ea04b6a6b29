"""Refusal of cells that cover one another.

Let all cells be simple and counter-clockwise. If no edge is run twice in one direction, the number of cells over a
point changes only across the boundary. So any overlap ends at the boundary, and only that needs to be searched.
"""

from typing import NoReturn

import numpy as np

from pvem.base.arrays import Array, group_of
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.checks import name_cell, place
from pvem.mesh.measures import cell_boxes, cross, thicknesses
from pvem.mesh.polygons import Mesh
from pvem.mesh.repair_seams import SEAM
from pvem.mesh.topology import invert


def first_alike(mesh: Mesh) -> Array:
    """For each side, the first side with the same start and end."""
    return _first_alike(*sides_from_vertices(mesh), mesh.side_ends())


def sides_from_vertices(mesh: Mesh) -> tuple[Array, Array]:
    """The sides that start at each vertex, as offsets and indices."""
    return invert(np.arange(len(mesh.connectivity) + 1), mesh.connectivity, len(mesh.points))


def check_edges(mesh: Mesh) -> None:
    """Each edge has at most one cell on either side."""
    starts = mesh.connectivity
    ends = mesh.side_ends()
    for side in np.flatnonzero(first_alike(mesh) != np.arange(len(starts)))[:1]:
        edge = [starts[side], ends[side]]
        cells = group_of(mesh.offsets, np.flatnonzero(np.isin(starts, edge) & np.isin(ends, edge)))
        if len(cells) == 2:
            _refuse(mesh, *cells)
        numbers = ", ".join(map(str, mesh.cell_ids[cells[:6]]))
        raise InputError(
            f"the edge from {place(mesh.points[edge[0]])} to {place(mesh.points[edge[1]])} has {len(cells)} cells "
            f"({numbers}), and an edge can have only two; remove or untangle the cells that overlap"
        )


def check_overlaps(mesh: Mesh, boundary: Array) -> None:
    """No two boundary sides cross, and just inside each of them lies only one cell."""
    cells = group_of(mesh.offsets, boundary)
    starts = mesh.points[mesh.connectivity[boundary]]
    ends = mesh.points[mesh.side_ends()[boundary]]
    tangents = (ends - starts) / np.hypot(*(ends - starts).T)[:, None]
    slack = SEAM * thicknesses(mesh)[cells]  # the faces of a slit may overlap by their round-off

    def straddles(side: Array, line: Array) -> Array:
        heights = [cross(tangents[line], tips[side] - starts[line]) for tips in (starts, ends)]
        margin = np.minimum(slack[side], slack[line])
        return (np.minimum(*heights) < -margin) & (np.maximum(*heights) > margin)

    boxes = boxes_around(starts, ends)
    first, second = meeting_boxes(boxes, boxes)
    for pair in np.flatnonzero(straddles(first, second) & straddles(second, first))[:1]:
        _refuse(mesh, cells[first[pair]], cells[second[pair]])

    probes = (starts + ends) / 2 + slack[:, None] * tangents[:, ::-1] * [-1, 1]
    near, probe = meeting_boxes(cell_boxes(mesh), boxes_around(probes, probes))
    inside = _contain(mesh.points, mesh.offsets, mesh.connectivity, near, probes[probe])
    for covered in np.flatnonzero(np.bincount(probe[inside]) > 1)[:1]:
        _refuse(mesh, *near[inside & (probe == covered)][:2])


def _refuse(mesh: Mesh, first: int, second: int) -> NoReturn:
    raise InputError(
        f"{name_cell(mesh, first)} overlaps {name_cell(mesh, second)}; "
        "untangle the mesh there, or cut overlapping surfaces from one another before meshing"
    )


@kernel
def _first_alike(offsets: Array, sides: Array, ends: Array) -> Array:
    first = np.empty(len(sides), np.int32)
    arriving = np.full(len(offsets), -1, np.int64)  # the slot of a side to each vertex; stale if before this start's
    for start in range(len(offsets) - 1):
        for slot in range(offsets[start], offsets[start + 1]):
            end = ends[sides[slot]]
            if arriving[end] < offsets[start]:
                arriving[end] = slot
            first[sides[slot]] = sides[arriving[end]]
    return first


@kernel
def _contain(points: Array, offsets: Array, connectivity: Array, cells: Array, probes: Array) -> Array:
    """Whether each cell holds its probe. Both cells of an edge do the same sums, so that only one can claim it."""
    inside = np.zeros(len(cells), np.bool_)
    for pair in range(len(cells)):
        x = probes[pair, 0]
        y = probes[pair, 1]
        previous = connectivity[offsets[cells[pair] + 1] - 1]
        for side in range(offsets[cells[pair]], offsets[cells[pair] + 1]):
            a = min(previous, connectivity[side])
            b = max(previous, connectivity[side])
            if (points[a, 1] > y) != (points[b, 1] > y):
                slope = (points[b, 0] - points[a, 0]) / (points[b, 1] - points[a, 1])
                inside[pair] ^= x - points[a, 0] < (y - points[a, 1]) * slope
            previous = connectivity[side]
    return inside
