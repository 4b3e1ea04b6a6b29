"""A sum of small dense blocks, for products with a vector. Each lane of a vector register works on one block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, gather, load, multiply_add, scatter_add, splat, store


class BlockMatrix(NamedTuple):
    """Blocks of one shape come in *packs* of eight. Their indices and values have one item for each lane in turn."""

    shapes: Array  # (runs, 2): the number of rows and of columns, in each run of packs
    pack_starts: Array  # (runs + 1,)
    indices: Array  # of each pack, the columns and then the rows
    values: Array  # of each pack, row after row


def block_matrix(all_blocks: Sequence[tuple[Array, Array, Array]]) -> BlockMatrix:
    """From rows, columns and values, where `values[b, i, j]` lies at `rows[b, i]`, `columns[b, j]`."""
    shapes = []
    counts = []
    indices = [np.empty(0, np.uint32)]
    entries = [np.empty(0)]
    for rows, columns, values in all_blocks:
        if not values.size:
            continue
        padding = [(0, -len(values) % WIDTH), (0, 0)]  # with zeros, at the indices of the last block
        indices.append(_in_lanes(np.pad(np.hstack([columns, rows]), padding, "edge")).astype(np.uint32))
        entries.append(_in_lanes(np.pad(values.reshape(len(values), -1), padding)))
        shapes.append(values.shape[1:])
        counts.append(-(-len(values) // WIDTH))
    pack_starts = offsets_of(np.array(counts, np.int64))
    return BlockMatrix(
        np.array(shapes, np.int64).reshape(-1, 2), pack_starts, np.concatenate(indices), np.concatenate(entries)
    )


def _in_lanes(items: Array) -> Array:
    """From the shape (blocks, n) to (packs, n, 8), flattened."""
    return items.reshape(-1, WIDTH, items.shape[1]).swapaxes(1, 2).ravel()


@kernel
def add_product(matrix: BlockMatrix, x: Array, result: Array) -> None:
    """result += A x, for contiguous vectors."""
    shapes, pack_starts, indices, values = matrix
    index = 0
    place = 0
    for run in range(len(shapes)):
        height = shapes[run, 0]
        width = shapes[run, 1]
        inputs = np.empty(WIDTH * width)
        for _ in range(pack_starts[run], pack_starts[run + 1]):
            for j in range(width):
                store(inputs, j * WIDTH, gather(x, indices, index))
                index += WIDTH
            for _ in range(height):
                total = splat(0.0)
                for j in range(width):
                    total = multiply_add(load(values, place), load(inputs, j * WIDTH), total)
                    place += WIDTH
                scatter_add(result, indices, index, total)
                index += WIDTH
