"""An order of the unknowns that keeps the matrix in a narrow band, and of the cells that follows it."""

import numpy as np

from pvem.base.arrays import Array, group_of, ranges
from pvem.kernels.compiled import kernel
from pvem.mesh.topology import invert

_WINDOW = 128


def order_for_locality(offsets: Array, cell_dofs: Array, chosen: Array, waited_for: Array) -> Array:
    """The `chosen` dofs breadth-first, as Cuthill and McKee order them. Both masks have one entry for each dof.

    The search starts next to the dofs that a stage has to wait for, such as ghosts, so that the rows which wait lie
    together. Without any it starts from a far corner. Within short windows the rows then go by their length, so that
    they fill a vector register evenly.
    """
    graph = (offsets, cell_dofs, *invert(offsets, cell_dofs, len(chosen)), chosen)
    from_any_corner, _ = _breadth_first(*graph, np.flatnonzero(chosen).astype(np.int32), 0)
    farthest_first = from_any_corner[::-1]

    waiting_cells = group_of(offsets, np.flatnonzero(waited_for[cell_dofs]))
    waits = np.zeros(len(chosen), bool)
    waits[cell_dofs[ranges(offsets[waiting_cells], offsets[waiting_cells + 1] - offsets[waiting_cells])]] = True
    front = farthest_first[waits[farthest_first]]
    order, lengths = _breadth_first(*graph, np.concatenate([front, farthest_first]), len(front))

    whole = len(order) - len(order) % _WINDOW
    by_length = np.argsort(lengths[:whole].reshape(-1, _WINDOW), axis=1, kind="stable")
    order[:whole] = np.take_along_axis(order[:whole].reshape(-1, _WINDOW), by_length, axis=1).ravel()
    return order


@kernel
def _breadth_first(
    offsets: Array, cell_dofs: Array, around_offsets: Array, around: Array, chosen: Array, seeds: Array, front: int
) -> tuple[Array, Array]:
    """Search from the first `front` seeds at once, and then from the next seed in each piece that is left.

    Return the order, and a measure of each row's length.
    """
    waiting = chosen.copy()
    cell_seen = np.zeros(len(offsets), np.bool_)
    order = np.empty(len(seeds) - front, np.int32)
    lengths = np.empty(len(seeds) - front, np.uint8)
    head = tail = 0
    for index, seed in enumerate(seeds):
        if waiting[seed]:
            waiting[seed] = False
            order[tail] = seed
            tail += 1
        while head < tail and index >= front - 1:
            length = 0
            for slot in range(around_offsets[order[head]], around_offsets[order[head] + 1]):
                cell = around[slot]
                length += offsets[cell + 1] - offsets[cell]
                if not cell_seen[cell]:
                    cell_seen[cell] = True
                    for place in range(offsets[cell], offsets[cell + 1]):
                        if waiting[cell_dofs[place]]:
                            waiting[cell_dofs[place]] = False
                            order[tail] = cell_dofs[place]
                            tail += 1
            lengths[head] = min(length, 255)
            head += 1
    return order, lengths


@kernel
def cells_by_first_dof(offsets: Array, cell_dofs: Array, size: int) -> Array:
    """A counting sort of the cells by the window in which their first dof lies."""
    starts = np.zeros(size // _WINDOW + 2, np.int64)
    for cell in range(len(offsets) - 1):
        starts[cell_dofs[offsets[cell]] // _WINDOW + 1] += 1
    for window in range(1, len(starts)):
        starts[window] += starts[window - 1]
    order = np.empty(len(offsets) - 1, np.int32)
    for cell in range(len(order)):
        window = cell_dofs[offsets[cell]] // _WINDOW
        order[starts[window]] = cell
        starts[window] += 1
    return order
