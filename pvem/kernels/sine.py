"""sin and cos as a loop that the compiler can vectorise. NumPy's are scalar on most processors."""

import math

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel

# Their sum is pi / 2. The first two have 33 bits, so their products with the number of quarter turns are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST = 1e6  # for which that holds
_TAYLOR = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(18))
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the lowest bits


@kernel
def fill_sine(angles: Array, quarter_turns: int, values: Array) -> None:
    """values = sin(angles + quarter_turns * pi / 2), to within two units in the last place."""
    c = _TAYLOR
    has_large = False
    for i in range(len(angles)):
        x = angles[i]
        has_large |= abs(x) > _LARGEST
        shifted = x * (2 / math.pi) + _ROUNDER
        n = shifted - _ROUNDER
        r = ((x - n * _QUARTER_TURN[0]) - n * _QUARTER_TURN[1]) - n * _QUARTER_TURN[2]
        s = r * r
        odd = c[3] + s * (c[5] + s * (c[7] + s * (c[9] + s * (c[11] + s * (c[13] + s * (c[15] + s * c[17]))))))
        even = c[2] + s * (c[4] + s * (c[6] + s * (c[8] + s * (c[10] + s * (c[12] + s * (c[14] + s * c[16]))))))
        quadrant = np.float64(shifted).view(np.int64) + quarter_turns
        value = 1 + s * even if quadrant & 1 else r + r * s * odd
        values[i] = -value if quadrant & 2 else value
    for i in range(len(angles) if has_large else 0):
        if abs(angles[i]) > _LARGEST:
            values[i] = np.cos(angles[i]) if quarter_turns else np.sin(angles[i])
