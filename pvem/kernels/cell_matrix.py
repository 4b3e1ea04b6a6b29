"""The matrix -K as a sum of small symmetric matrices, one for each cell, in *packs* of eight of the same size.

Each lane of a vector register works on one cell. Above order 1 that needs a third of the bytes of a sparse format, and
a fifth of its scattered reads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array, offsets_of
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, aligned_zeros, gather, load, multiply_add, scatter_add, splat, store

_SHORTEST_WINDOW = 4096  # rows


class CellTerm(NamedTuple):
    """A symmetric matrix whose entries all lie within cells. Cell c has `dofs[offsets[c]:offsets[c + 1]]`."""

    upper: csr_matrix  # its upper triangle
    offsets: Array
    dofs: Array


class CellMatrix(NamedTuple):
    """The packs are sorted by their lowest row. Dofs and values come in *groups*, with one item for each lane."""

    dof_starts: Array  # the first group of each pack, shape (packs + 1,)
    value_starts: Array
    dofs: Array  # (groups * 8,)
    values: Array  # (groups * 8,): the lower triangles, row after row
    first: Array  # (slices + 1,): how many packs have a row before each slice
    depth: Array  # of each pack: the least of its slices'
    scratch: Array  # (2, 8 * the largest size)


def cell_matrix(terms: Sequence[CellTerm], rows: int, free: int) -> CellMatrix:
    """K is the sum of the terms, in their first `rows` rows and `free` columns."""
    sizes = np.concatenate([np.diff(term.offsets) for term in terms])
    lowest, highest = np.concatenate([_extents(*term[1:], term.upper.diagonal(), rows) for term in terms], axis=1)
    places = _places_in_packs(sizes, lowest, highest)
    cells = np.flatnonzero(places >= 0)
    leaders = cells[places[cells] % WIDTH == 0]
    leaders = leaders[np.argsort(places[leaders])]
    pack_sizes = sizes[leaders].astype(np.int64)
    value_starts = offsets_of(pack_sizes * (pack_sizes + 1) // 2)
    matrix = CellMatrix(
        offsets_of(pack_sizes),
        value_starts,
        dofs=np.repeat(lowest[leaders].astype(np.uint32), WIDTH * pack_sizes),  # a lane without a cell has zeros there
        values=aligned_zeros(value_starts[-1] * WIDTH),
        first=np.searchsorted(lowest[leaders], WIDTH * np.arange(-(-rows // WIDTH) + 1)),
        depth=np.zeros(len(leaders), np.int8),
        scratch=aligned_zeros(2 * WIDTH * sizes.max(initial=0)).reshape(2, -1),
    )
    cell_counts = [len(term.offsets) - 1 for term in terms]
    for (part, offsets, dofs), own in zip(terms, np.split(places, np.cumsum(cell_counts))):
        _fill(matrix, own, np.argsort(own), offsets, dofs, part.indptr, part.indices, part.data, rows, free)
    return matrix


@kernel
def _extents(offsets: Array, dofs: Array, diagonal: Array, rows: int) -> Array:
    """Each cell's lowest and highest own row, shape (2, cells). The highest is -1 if the cell adds nothing to any."""
    extents = np.full((2, len(offsets) - 1), -1, np.int64)
    for cell in range(len(offsets) - 1):
        lowest = rows
        for dof in dofs[offsets[cell] : offsets[cell + 1]]:
            lowest = min(lowest, dof)
            if dof < rows and diagonal[dof] != 0:
                extents[1, cell] = max(extents[1, cell], dof)
        extents[0, cell] = lowest
    return extents


def _places_in_packs(sizes: Array, lowest: Array, highest: Array) -> Array:
    """8 * pack + lane for each cell, or -1. A pack keeps within a window of rows, lest rare sizes widen the band."""
    places = np.full(len(sizes), -1)
    cells = np.flatnonzero(highest >= 0)
    if not len(cells):
        return places
    window = max(_SHORTEST_WINDOW, int(np.median(highest[cells] - lowest[cells])))
    cells = cells[np.lexsort([lowest[cells], sizes[cells]])]
    starts_run = (np.diff(sizes[cells], prepend=0) != 0) | (np.diff(lowest[cells] // window, prepend=0) != 0)
    lanes = (np.arange(len(cells)) - np.flatnonzero(starts_run)[np.cumsum(starts_run) - 1]) % WIDTH
    packs = np.argsort(np.argsort(lowest[cells[lanes == 0]], kind="stable"))
    places[cells] = WIDTH * packs[np.cumsum(lanes == 0) - 1] + lanes
    return places


@kernel
def _fill(
    matrix: CellMatrix,
    places: Array,
    order: Array,
    offsets: Array,
    dofs: Array,
    starts: Array,
    columns: Array,
    values: Array,
    rows: int,
    free: int,
) -> None:
    """The first cell that holds an entry takes all of it."""
    is_left = np.ones(starts[rows], np.bool_)
    slots = np.empty(len(starts), np.uint32)
    for cell in order[places[order] >= 0]:
        pack, lane = divmod(places[cell], WIDTH)
        cell_dofs = dofs[offsets[cell] : offsets[cell + 1]]
        ascending = _ascending(cell_dofs, free)  # Dirichlet values act through the load
        for position, i in enumerate(ascending):
            row = cell_dofs[i]
            matrix.dofs[(matrix.dof_starts[pack] + i) * WIDTH + lane] = row
            if row >= rows:
                continue
            for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
                slots[np.uint32(columns[slot])] = slot
            for later in range(np.uint32(position), np.uint32(len(ascending))):
                j = ascending[later]
                slot = slots[np.uint32(cell_dofs[np.uint32(j)])]
                group = matrix.value_starts[pack] + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
                matrix.values[np.uint64(group * WIDTH + lane)] = -values[slot] * is_left[slot]
                is_left[slot] = False


@kernel
def _ascending(dofs: Array, limit: int) -> Array:
    """The places of those under the limit, in their order."""
    places = np.empty(len(dofs), np.int64)
    count = 0
    for place, dof in enumerate(dofs):
        if dof < limit:
            gap = count
            while gap and dofs[np.uint32(places[np.uint32(gap - 1)])] > dof:
                places[np.uint32(gap)] = places[np.uint32(gap - 1)]
                gap -= 1
            places[gap] = place
            count += 1
    return places[:count]


@kernel
def add_cell_products(
    matrix: CellMatrix, x: Array, rhs: Array, first: int, last: int, shallowest: int, deepest: int
) -> None:
    """rhs -= K x, for those of the packs from `first` up to `last` whose depth is in this range."""
    dof_starts, value_starts, dofs, values, _, depth, scratch = matrix
    inputs = scratch[0]
    outputs = scratch[1]
    for pack in range(first, last):
        if not shallowest <= depth[pack] <= deepest:
            continue
        size = dof_starts[pack + 1] - dof_starts[pack]
        start = dof_starts[pack] * WIDTH
        place = value_starts[pack] * WIDTH
        for i in range(size):
            store(inputs, i * WIDTH, gather(x, dofs, start + i * WIDTH))
        for i in range(size):
            own = load(inputs, i * WIDTH)
            total = splat(0.0)
            for j in range(i):
                entry = load(values, place + j * WIDTH)
                total = multiply_add(entry, load(inputs, j * WIDTH), total)
                store(outputs, j * WIDTH, multiply_add(entry, own, load(outputs, j * WIDTH)))
            store(outputs, i * WIDTH, multiply_add(load(values, place + i * WIDTH), own, total))
            place += (i + 1) * WIDTH
        for i in range(size):
            scatter_add(rhs, dofs, start + i * WIDTH, load(outputs, i * WIDTH))
