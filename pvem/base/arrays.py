"""Array aliases, and the few array idioms that every layer needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def offsets_of(sizes: Array) -> Array:
    """Where each run starts, and the last one ends, when runs of these sizes lie end to end."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def ranges(starts: Array, sizes: Array) -> Array:
    """The concatenation of `arange(start, start + size)` over all pairs."""
    offsets = offsets_of(sizes)
    indices = np.repeat(starts - offsets[:-1], sizes)
    indices += np.arange(offsets[-1])
    return indices


def successors(offsets: Array) -> Array:
    """For each slot the next in its run, and for a run's last its first: as from side to side round a cell."""
    following = np.arange(1, offsets[-1] + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    return following


def in_space(vectors: Array) -> Array:
    """Points or vectors of the plane as VTK stores them: with a third component, and in little-endian doubles."""
    return np.column_stack([vectors, np.zeros(len(vectors))]).astype("<f8", copy=False)


def scramble(keys: Array) -> Array:
    """Well-mixed 64-bit hashes of integers (the SplitMix64 finaliser): randomness that no partition can change."""
    bits = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def group_of(offsets: Array, slots: Array) -> Array:
    """The run that holds each slot, such as the cell of a side."""
    return np.searchsorted(offsets, slots, side="right") - 1


def connected_labels(count: int, links: Array) -> Array:
    """A label for each of `count` items, the same for those that `links`, shape (n, 2), connect."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    return connected_components(graph, directed=False)[1]
