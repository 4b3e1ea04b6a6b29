"""Refusal of bad indices, coordinates and cells. Messages name a cell by its entry in `cell_ids`."""

import numpy as np

from pvem.base.arrays import Array, group_of
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Draft
from pvem.mesh.measures import areas_and_perimeters
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh

LARGEST_COORDINATE = 1e60  # fourth powers of lengths must not overflow
FLATNESS = 1e-6  # of the width of the mesh; coordinates are often single precision
ROUND_OFF = 4 * np.finfo(float).eps


def place(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def name_cell(mesh: Mesh, cell: int | np.integer) -> str:
    vertices = mesh.connectivity[mesh.offsets[cell] : mesh.offsets[cell + 1]]
    where = f" near {place(mesh.points[vertices].mean(axis=0))}" if len(vertices) else ""
    return f"cell {mesh.cell_ids[cell]}{where}"


def check_indices(draft: Draft, cell_numbers: Array) -> None:
    count = len(draft.points)
    base = draft.base
    if not len(cell_numbers):
        raise InputError("there are no 2D cells; mesh the surface, and in Gmsh put it in a physical group")
    if max(count, len(draft.connectivity)) >= 2**31:
        raise InputError("the mesh is too large: its cells may list 2**31 vertices in all")
    known = f"but the vertices are numbered {base} to {count - 1 + base}" if count else "but there are no vertices"
    for side in _outside(draft.connectivity, count)[:1]:
        cell = cell_numbers[group_of(draft.offsets, side)]
        raise InputError(f"cell {cell} uses vertex {draft.connectivity[side] + base}, {known}")
    for names, vertices in [*draft.edge_groups.items(), *draft.vertex_groups.items()]:
        for slot in _outside(vertices, count)[:1]:
            raise InputError(f"tag '{names[0]}' uses vertex {vertices.flat[slot] + base}, {known}")
    for names, cells in draft.cell_groups.items():
        for slot in _outside(cells, len(cell_numbers))[:1]:
            raise InputError(f"tag '{names[0]}' lists cell {cells[slot] + base}, but there are {len(cell_numbers)}")


def _outside(indices: Array, count: int) -> Array:
    return np.flatnonzero((indices < 0) | (indices >= count))


def check_coordinates(points: Array, base: int = 0) -> None:
    for vertex in np.nonzero(~(np.abs(points) < LARGEST_COORDINATE))[0][:1]:
        raise InputError(
            f"vertex {vertex + base} is at {place(points[vertex])}; "
            f"coordinates must be finite, and less than {LARGEST_COORDINATE:g} in size"
        )


def plane_axes(points: Array) -> list[int]:
    """The two axes along which the points spread."""
    if points.shape[1] == 2 or not len(points):
        return [0, 1]
    extents = np.array([np.ptp(column) for column in points.T])
    normal = 2 - int(np.argmin(extents[::-1]))
    if extents[normal] > FLATNESS * np.median(extents) + ROUND_OFF * abs(points[0, normal]):
        spans = ", ".join(f"{extent:.3g} in {axis}" for extent, axis in zip(extents, "xyz"))
        raise InputError(
            f"this is a 3D mesh, or a curved or tilted surface: it spans {spans}; "
            "pvem needs a flat mesh on which x, y or z is constant"
        )
    return [axis for axis in range(3) if axis != normal]


def check_sizes(mesh: Mesh) -> None:
    for cell in np.flatnonzero(mesh.sizes < 3)[:1]:
        raise InputError(f"{name_cell(mesh, cell)} has no area: it has fewer than 3 vertices; remove it")
    for cell in np.flatnonzero(mesh.sizes > MAX_CELL_VERTICES)[:1]:
        raise InputError(
            f"{name_cell(mesh, cell)} has {mesh.sizes[cell]} vertices, and the limit is {MAX_CELL_VERTICES}; split it"
        )


def checked_areas(mesh: Mesh) -> Array:
    """The signed areas of the cells, none of which is lost in the round-off of its coordinates."""
    areas, perimeters = areas_and_perimeters(mesh)
    noise = ROUND_OFF * np.abs(mesh.points[mesh.connectivity[mesh.offsets[:-1]]]).sum(axis=1) + 1e-13 * perimeters
    for cell in np.flatnonzero(np.abs(areas) <= noise * perimeters)[:1]:
        alone = mesh.take(np.array([cell]))
        if _self_contact(alone.points, alone.offsets, alone.connectivity)[1]:
            check_simple(alone)  # the loops of a bow tie may cancel
        raise InputError(f"{name_cell(mesh, cell)} has no area; remove it, or move its vertices apart")
    return areas


def check_simple(mesh: Mesh) -> None:
    cell, crosses = _self_contact(mesh.points, mesh.offsets, mesh.connectivity)
    if cell >= 0:
        fault = "crosses itself" if crosses else "touches itself"
        raise InputError(f"{name_cell(mesh, cell)} {fault}; list its vertices once each, in order around it")


@kernel
def _self_contact(points: Array, offsets: Array, connectivity: Array) -> tuple[int, bool]:
    """The first cell whose outline meets itself, or -1, and whether it crosses rather than touches."""
    room = 0
    for cell in range(len(offsets) - 1):
        room = max(room, offsets[cell + 1] - offsets[cell] + 1)
    x = np.empty(room)
    y = np.empty(room)
    lengths = np.empty(room)
    for cell in range(len(offsets) - 1):
        size = offsets[cell + 1] - offsets[cell]
        for i in range(size):
            vertex = connectivity[offsets[cell] + i]
            x[i] = points[vertex, 0]
            y[i] = points[vertex, 1]
        x[size] = x[0]
        y[size] = y[0]
        for i in range(size):
            lengths[i] = np.sqrt((x[i + 1] - x[i]) ** 2 + (y[i + 1] - y[i]) ** 2)
        touches = False
        for i in range(size):
            dx = (x[i + 1] - x[i]) / lengths[i]
            dy = (y[i + 1] - y[i]) / lengths[i]
            for step in range(2, size):
                j = i + step if i + step < size else i + step - size
                # Side j in a frame in which side i runs from the origin along the first axis.
                along = dx * (x[j] - x[i]) + dy * (y[j] - y[i])
                height = dx * (y[j] - y[i]) - dy * (x[j] - x[i])
                slack = 1e-13 * min(lengths[i], lengths[j])
                if abs(height) <= slack:
                    touches |= -slack <= along <= lengths[i] + slack
                elif step < size - 1:
                    next_height = dx * (y[j + 1] - y[i]) - dy * (x[j + 1] - x[i])
                    if height * next_height < 0 and abs(next_height) > slack:
                        next_along = dx * (x[j + 1] - x[i]) + dy * (y[j + 1] - y[i])
                        if 0 < along + (next_along - along) * height / (height - next_height) < lengths[i]:
                            return cell, True
        if touches:
            return cell, False
    return -1, False
