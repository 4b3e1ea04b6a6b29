"""exp as a loop that the compiler can vectorise.

It is what a moving heat spot spends its time on. NumPy's is scalar on most processors, and slowest where it underflows,
which for a narrow spot is nearly everywhere.
"""

import math

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel

# their sum is ln 2, and n * _LN2_HIGH is exact
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.121944400546905827679e-4
_TAYLOR = tuple(1 / math.factorial(power) for power in range(14))
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the lowest bits


@kernel
def exponentiate(values: Array) -> None:
    """In place, to within two units in the last place. Results below 1e-307 become 0."""
    c = _TAYLOR
    for i in range(len(values)):
        x = values[i]
        shifted = x * (1 / math.log(2)) + _ROUNDER
        n = shifted - _ROUNDER
        r = (x - n * _LN2_HIGH) - n * _LN2_LOW
        r2 = r * r
        r4 = r2 * r2
        low = (c[2] + c[3] * r) + r2 * (c[4] + c[5] * r)
        middle = (c[6] + c[7] * r) + r2 * (c[8] + c[9] * r)
        high = (c[10] + c[11] * r) + r2 * (c[12] + c[13] * r)
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        half_power = np.int64((np.float64(shifted).view(np.int64) + 1022) << 52).view(np.float64)  # 2^(n - 1)
        result = series * half_power * 2
        values[i] = 0.0 if x < -707 else np.inf if x > 710 else result
