"""Hilbert's space-filling curve: points that are near along it are near in the plane."""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel

BITS = 31


def hilbert_keys(points: Array, low: Array, side: Array | float) -> Array:
    """Where each point lies along the curve that fills the box from corner `low` with this side, or these two sides.

    Keys have 62 bits. Those that share their leading bits fill a square of the box's quadtree, or half of one.
    """
    side = np.broadcast_to(side, 2)
    return _keys(np.ascontiguousarray(points), np.array(low, np.float64), np.where(side > 0, side, 1.0))


@kernel
def _keys(points: Array, low: Array, side: Array) -> Array:
    keys = np.empty(len(points), np.int64)
    last = 2**BITS - 1
    for point in range(len(points)):
        x = int(min(max((points[point, 0] - low[0]) / side[0] * 2**BITS, 0), last))
        y = int(min(max((points[point, 1] - low[1]) / side[1] * 2**BITS, 0), last))
        key = 0
        for bit in range(BITS - 1, -1, -1):
            right = (x >> bit) & 1
            upper = (y >> bit) & 1
            key = 4 * key + ((3 * right) ^ upper)
            # The lower quadrants hold the curve reflected in a diagonal. Masks do this without a branch.
            swap = (x ^ y) & (upper - 1)
            flip = -right & (upper - 1)
            x = x ^ swap ^ flip
            y = y ^ swap ^ flip
        keys[point] = key
    return keys
