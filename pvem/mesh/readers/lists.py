"""Runs of indices that each start with their length."""

import numpy as np

from pvem.arrays import Array, offsets_of, ranges
from pvem.compiled import kernel
from pvem.errors import InputError
from pvem.mesh.draft import as_integers


def counted_lists(values: Array, count: int, base: int = 0) -> tuple[Array, Array]:
    """The offsets and indices of `count` cells that fill `values` exactly."""
    values = as_integers(values, "the vertex indices of cells")
    starts = np.empty(min(count, len(values)), np.int64)
    found, end = _find_starts(values, starts)
    if found < count:
        raise InputError(
            f"the data end within cell {found + base} of {count}; the file is truncated, or a count in it is wrong"
        )
    if end < len(values):
        raise InputError(f"{len(values) - end} numbers follow the last of {count} cells; a count in the file is wrong")
    return offsets_of(values[starts]), values[ranges(starts + 1, values[starts])]


@kernel
def _find_starts(values: Array, starts: Array) -> tuple[int, int]:
    found = position = 0
    while found < len(starts) and position < len(values) and 0 <= values[position] < len(values) - position:
        starts[found] = position
        found, position = found + 1, position + 1 + values[position]
    return found, position
