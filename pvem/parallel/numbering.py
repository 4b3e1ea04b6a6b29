"""The order of the unknowns in memory, and their numbers in PETSc."""

import numpy as np
from petsc4py import PETSc

from pvem.arrays import Array, ranges
from pvem.compiled import kernel
from pvem.mesh.topology import invert
from pvem.parallel.collective import total
from pvem.parallel.limits import check_index_width
from pvem.parallel.unknowns import Unknowns

_WINDOW = 128


class Numbering:
    """A local array holds `size` values: [own free | ghost free | own fixed | ghost fixed].

    The first `rows` are this rank's part of PETSc's vectors, and the first `free` are their ghosted form.
    Fixed unknowns have Dirichlet values, which each rank evaluates for itself.
    """

    def __init__(self, unknowns: Unknowns, is_fixed: Array) -> None:
        self.comm = comm = unknowns.subdomain.comm
        is_own = unknowns.owners == comm.rank
        groups = [
            _order_for_locality(unknowns, is_own & ~is_fixed, ~is_own & ~is_fixed),
            *map(np.flatnonzero, (~is_own & ~is_fixed, is_own & is_fixed, ~is_own & is_fixed)),
        ]
        self.rows, self.free, own_end, self.size = np.cumsum([len(group) for group in groups]).tolist()
        self.own_fixed = slice(self.free, own_end)
        self.global_rows, self.global_size = total(comm, [self.rows, self.rows + len(groups[2])]).tolist()
        check_index_width(self.global_rows)

        listed = np.concatenate(groups)
        self.place = np.empty(self.size, np.int32)  # of each unknown as `Unknowns` lists it, so vertices come first
        self.place[listed] = np.arange(self.size, dtype=np.int32)
        self.offsets, self.of_cells = unknowns.offsets, self.place[unknowns.of_cells]
        self.keys = unknowns.keys[listed]
        # Going through the cells in this order fills matrices and vectors from front to back.
        self.cell_order = _by_first_member(self.offsets, self.of_cells, self.size)

        self.first_row = comm.exscan(self.rows) or 0
        numbers = self.first_row + self.place.astype(np.int64)
        unknowns.take_from_owners(numbers)
        self.ghosts = numbers[groups[1]].astype(PETSc.IntType)

    def own(self, values: Array) -> Array:
        """The entries of a local array that this rank owns."""
        return np.concatenate([values[: self.rows], values[self.own_fixed]])

    def own_dot(self, first: Array, second: Array) -> float:
        """This rank's share of a global dot product."""
        return float(first[: self.rows] @ second[: self.rows] + first[self.own_fixed] @ second[self.own_fixed])


def _order_for_locality(unknowns: Unknowns, chosen: Array, ghosts: Array) -> Array:
    """Breadth-first, as Cuthill and McKee do, which keeps the matrix in a narrow band.

    The search starts from the rows that read ghosts, so that those which wait for them lie together; without ghosts,
    from a far corner. Within short windows rows then go by length, so that they fill a vector register evenly.
    """
    offsets, of_cells = unknowns.offsets, unknowns.of_cells
    graph = (offsets, of_cells, *invert(offsets, of_cells, len(chosen)), chosen)
    order = _breadth_first(*graph, np.flatnonzero(chosen).astype(np.int32), 0)[0][::-1]
    rim = np.searchsorted(offsets, np.flatnonzero(ghosts[of_cells]), "right") - 1
    reads_ghosts = np.zeros(len(chosen), bool)
    reads_ghosts[of_cells[ranges(offsets[rim], offsets[rim + 1] - offsets[rim])]] = True
    front = order[reads_ghosts[order]]
    order, lengths = _breadth_first(*graph, np.concatenate([front, order]), len(front))
    whole = len(order) - len(order) % _WINDOW
    by_length = np.argsort(lengths[:whole].reshape(-1, _WINDOW), axis=1, kind="stable")
    order[:whole] = np.take_along_axis(order[:whole].reshape(-1, _WINDOW), by_length, axis=1).ravel()
    return order


@kernel
def _breadth_first(
    offsets: Array, of_cells: Array, around_offsets: Array, around: Array, chosen: Array, seeds: Array, front: int
) -> tuple[Array, Array]:
    """Search from the first `front` seeds at once, and then from the next seed in each piece that is left.

    Return the order, and a measure of each row's length.
    """
    waiting, cell_seen = chosen.copy(), np.zeros(len(offsets), np.bool_)
    order, lengths = np.empty(len(seeds) - front, np.int32), np.empty(len(seeds) - front, np.uint8)
    head = tail = 0
    for index, seed in enumerate(seeds):
        if waiting[seed]:
            waiting[seed], order[tail] = False, seed
            tail += 1
        while head < tail and index >= front - 1:
            length = 0
            for slot in range(around_offsets[order[head]], around_offsets[order[head] + 1]):
                cell = around[slot]
                length += offsets[cell + 1] - offsets[cell]
                if not cell_seen[cell]:
                    cell_seen[cell] = True
                    for place in range(offsets[cell], offsets[cell + 1]):
                        if waiting[of_cells[place]]:
                            waiting[of_cells[place]], order[tail] = False, of_cells[place]
                            tail += 1
            lengths[head] = min(length, 255)
            head += 1
    return order, lengths


@kernel
def _by_first_member(offsets: Array, of_cells: Array, size: int) -> Array:
    """A counting sort of the cells by the window in which their first unknown lies."""
    starts = np.zeros(size // _WINDOW + 2, np.int64)
    for cell in range(len(offsets) - 1):
        starts[of_cells[offsets[cell]] // _WINDOW + 1] += 1
    for window in range(1, len(starts)):
        starts[window] += starts[window - 1]
    order = np.empty(len(offsets) - 1, np.int32)
    for cell in range(len(order)):
        window = of_cells[offsets[cell]] // _WINDOW
        order[starts[window]] = cell
        starts[window] += 1
    return order
