"""Integrating a source that does not separate, for eight stages at once: one stage in each vector lane."""

import numpy as np

from pvem.arrays import Array
from pvem.compiled import kernel
from pvem.lanes import WIDTH, aligned_zeros, load, load_strided, multiply_add, splat, store
from pvem.system.terms import Term


class MovingSource:
    def __init__(self, term: Term, size: int) -> None:
        self._term, self._sums = term, aligned_zeros(size * WIDTH)

    def fill(self, rates: Array, times: Array, inverse_mass: Array) -> None:
        """Set `rates[s]` to M^-1 times the load at `times[s]`."""
        times = np.resize(times, (WIDTH, 1, 1))
        for batch in self._term.samples:
            values = np.broadcast_to(self._term.formula(t=times, **batch.variables), (WIDTH, *batch.weights.shape))
            _integrate(batch.unknowns, batch.table, batch.weights, np.ascontiguousarray(values), self._sums)
        _deal_out(self._sums, inverse_mass, rates)


@kernel
def _integrate(unknowns: Array, table: Array, weights: Array, values: Array, sums: Array) -> None:
    count, points, size = table.shape
    weighted = np.empty(points * WIDTH)
    for c in range(count):
        for q in range(points):
            at_point = load_strided(values, c * points + q, count * points)
            store(weighted, q * WIDTH, multiply_add(splat(weights[c, q]), at_point, splat(0.0)))
        for i in range(size):
            entry = load(sums, unknowns[c, i] * WIDTH)
            for q in range(points):
                entry = multiply_add(splat(table[c, q, i]), load(weighted, q * WIDTH), entry)
            store(sums, unknowns[c, i] * WIDTH, entry)


@kernel
def _deal_out(sums: Array, inverse_mass: Array, rates: Array) -> None:
    """Move each lane into its own vector, and leave the sums at zero."""
    rows = len(inverse_mass)
    for row in range(0, rows - WIDTH + 1, WIDTH):
        for stage in range(len(rates)):
            lane = load_strided(sums, row * WIDTH + stage, WIDTH)
            store(rates, stage * rates.shape[1] + row, multiply_add(lane, load(inverse_mass, row), splat(0.0)))
        for offset in range(WIDTH):
            store(sums, (row + offset) * WIDTH, splat(0.0))
    for row in range(rows - rows % WIDTH, len(sums) // WIDTH):
        for stage in range(len(rates) if row < rows else 0):
            rates[stage, row] = sums[row * WIDTH + stage] * inverse_mass[row]
        store(sums, row * WIDTH, splat(0.0))
