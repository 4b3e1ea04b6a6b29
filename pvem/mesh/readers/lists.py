"""Runs of indices that each start with their length, or with their type."""

from collections.abc import Callable, Mapping

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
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


def typed_lists(values: Array, sizes: Mapping[int, int], unknown: Callable[[int], InputError]) -> tuple[Array, ...]:
    """The types, offsets and indices of cells that each start with their type and fill `values` exactly.

    `sizes` gives the length of each type, or 0 if the length follows the type. `unknown` refuses other types.
    """
    table = np.array([sizes.get(kind, -1) for kind in range(max(sizes) + 1)])
    records = np.empty((len(values) // 2, 3), np.int64)
    found, end = _find_typed(values, table, records)
    if end < len(values):
        if values[end] not in sizes:
            raise unknown(int(values[end]))
        raise InputError(f"the data end within cell {found} of a mixed list; the file is truncated or damaged")
    kinds, starts, lengths = records[:found].T
    return kinds, offsets_of(lengths), values[ranges(starts, lengths)]


@kernel
def _find_typed(values: Array, sizes: Array, records: Array) -> tuple[int, int]:
    """Store the type, start and length of each cell; return how many are sound, and where they end."""
    found = position = 0
    while position + 1 < len(values) and 0 <= values[position] < len(sizes):
        start = position + 1
        size = sizes[values[position]]
        if size == 0:
            start = position + 2
            size = values[position + 1]
        if not 0 <= size <= len(values) - start:
            break
        records[found, 0] = values[position]
        records[found, 1] = start
        records[found, 2] = size
        found += 1
        position = start + size
    return found, position


@kernel
def _find_starts(values: Array, starts: Array) -> tuple[int, int]:
    found = position = 0
    while found < len(starts) and position < len(values) and 0 <= values[position] < len(values) - position:
        starts[found] = position
        found = found + 1
        position = position + 1 + values[position]
    return found, position
