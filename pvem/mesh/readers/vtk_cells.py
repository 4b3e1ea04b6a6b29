"""VTK's cell types, and the arrays in which our own files keep their tags."""

from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.mesh import native
from pvem.mesh.draft import Draft, Groups, as_integers, join_groups, members_by_value
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, to_draft

VERTICES = 2
LINE = 3
POLYLINE = 4
TRIANGLE = 5
STRIP = 6
POLYGON = 7
PIXEL = 8
QUAD = 9
QUADRATIC_POLYGON = 36
# The arrays in which we keep names.
LABELS = "pvem_label"
TAGS = "pvem_tags"
VERSION = "pvem_version"
GHOST_TYPE = "vtkGhostType"
_HIDDEN = 8 | 32  # the ghost types of cells that are replaced by finer ones, and of those that are blanked

# (type, nodes): dimension, corners, order
_FIXED = {
    (LINE, 2): (1, 2, 1),
    (TRIANGLE, 3): (2, 3, 1),
    (PIXEL, 4): (2, 4, 1),
    (QUAD, 4): (2, 4, 1),
    (21, 3): (1, 2, 2),
    (22, 6): (2, 3, 2),
    (23, 8): (2, 4, 2),
    (28, 9): (2, 4, 2),
    (34, 7): (2, 3, 2),
    (35, 4): (1, 2, 3),
    **{(68, order + 1): (1, 2, order) for order in range(1, 11)},
    **{(69, (order + 1) * (order + 2) // 2): (2, 3, order) for order in range(1, 11)},
    (69, 7): (2, 3, 2),
    (70, 4): (2, 4, 1),
    (70, 9): (2, 4, 2),
}
_SOLIDS = {*range(10, 17), 24, 25, 26, 27, 29, 31, 32, 33, 37, 41, 42, 71, 72, 73, 74, 78, 79, 80, 81}


def vtk_elements(types: Array, offsets: Array, nodes: Array) -> tuple[Elements, Array]:
    """The elements, and the VTK cell of each: a strip gives many triangles."""
    types = as_integers(types, "cell types")
    offsets = as_integers(offsets, "cell offsets")
    nodes = as_integers(nodes, "vertex indices").copy()
    sizes = np.diff(offsets)
    if len(sizes) != len(types) or offsets[0] != 0 or offsets[-1] != len(nodes) or (sizes < 0).any():
        raise InputError("the types, offsets and connectivity of the cells do not fit together; write the file again")
    counts = np.where(types == STRIP, np.maximum(sizes - 2, 0), 1)
    cells = np.repeat(np.arange(len(types)), counts)
    starts = ranges(offsets[:-1], counts)
    sizes = np.where(types == STRIP, 3, sizes)[cells]
    types = np.where(types == STRIP, TRIANGLE, types)[cells]
    shapes = np.empty((len(cells), 3), np.int32)
    for kind, alike in members_by_value(types).items():
        for size, members in members_by_value(sizes[alike]).items():
            shapes[alike[members]] = _shape(kind, size, cells[alike[members[0]]])
    pixels = starts[types == PIXEL]
    nodes[pixels + 2], nodes[pixels + 3] = nodes[pixels + 3], nodes[pixels + 2]
    return Elements(nodes, starts, shapes, numbers=cells), cells


def _shape(kind: int, size: int, cell: int) -> tuple[int, int, int]:
    """The dimension, corners and order of a cell of this type with `size` nodes."""
    if kind in (0, 1, VERTICES):
        return 0, size, 1
    if kind in (POLYLINE, POLYGON):
        return 1 if kind == POLYLINE else 2, size, 1
    if kind == QUADRATIC_POLYGON and size % 2 == 0:
        return 2, size // 2, 2
    if kind in _SOLIDS:
        raise InputError(SOLID.format(f"cell {cell} is a solid of VTK type {kind}"))
    if (kind, size) not in _FIXED:
        raise InputError(
            f"cell {cell} has VTK type {kind} and {size} nodes, which is not supported; save it as a polygon"
        )
    return _FIXED[kind, size]


def polydata_cells(parts: dict[int, tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """The types, offsets and nodes of cells that are listed by type, in the order that their data follow."""
    types, sizes, nodes = ([np.empty(0, int)] for _ in range(3))
    for kind in (VERTICES, POLYLINE, POLYGON, STRIP):
        if kind in parts:
            offsets = as_integers(parts[kind][0], "cell offsets")
            types.append(np.full(len(offsets) - 1, kind))
            sizes.append(np.diff(offsets))
            nodes.append(parts[kind][1])
    return np.concatenate(types), offsets_of(np.concatenate(sizes)), np.concatenate(nodes)


def vtk_draft(points: Array, elements: Elements, data: dict[str, Array], fields: dict[str, Array]) -> Draft:
    """`data` has a value for each element, and `fields` are the arrays of the whole file."""
    if GHOST_TYPE in data:
        hidden = as_integers(data[GHOST_TYPE], "ghost types") & _HIDDEN != 0
        elements = replace(elements, shapes=np.where(hidden[:, None], (0, 0, 1), elements.shapes))
    if LABELS in data and TAGS in fields:
        native.check_version(int(as_integers(fields.get(VERSION, np.ones(1)), "versions").max(initial=1)))
        groups = _named_groups(as_integers(data[LABELS], "labels"), elements.shapes[:, 0], fields[TAGS])
    else:
        groups = groups_in_data(data)
    return to_draft(points, replace(elements, groups=groups))


def _named_groups(labels: Array, dimensions: Array, encoded: Array) -> Groups:
    parts = []
    for dimension, table in zip((2, 1), native.decode_tags(encoded)):
        elements = np.flatnonzero(dimensions == dimension)
        for label, members in members_by_value(labels[elements]).items():
            if not 0 <= label < len(table):
                raise InputError(f"cell {elements[members[0]]} has the {LABELS} {label}, which {TAGS} does not list")
            parts.append((table[label], elements[members]))
    return join_groups([(names, members) for names, members in parts if names])
