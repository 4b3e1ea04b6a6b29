"""The heat y(u) = sum(share_k G_k(u)) of single vertices, its slope and its inverse, from the table of the curves G."""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.equation.curves import CurveTable
from pvem.kernels.compiled import kernel

RUN = 32  # dofs that follow each other, and are inverted together if they can be


class Shares(NamedTuple):
    """W / M in compressed rows."""

    starts: Array
    curves: Array
    weights: Array


@kernel
def invert(shares: Shares, table: CurveTable, state: Array, u: Array, intervals: Array, lines: Array) -> None:
    """u from y, at the first len(u) dofs. `intervals` remembers where in the table each dof was.

    Away from a front, a whole run of dofs lies on one straight piece of one curve. `lines`, shape (runs, 4), remembers
    that piece: the range of y, and u at its start and du/dy.
    """
    for run in range(len(lines)):
        start = np.uint64(run * RUN)
        low = lines[run, 0]
        high = lines[run, 1]
        if start + RUN <= len(u) and low < high:
            first_u = lines[run, 2]
            slope = lines[run, 3]
            inside = 0
            for place in range(np.uint64(RUN)):
                y = state[start + place]
                inside += (low < y) & (y < high)
                u[start + place] = first_u + (y - low) * slope
            if inside == RUN:
                continue
        _invert_each(shares, table, state, u, intervals, run * RUN)
        lines[run, 1] = low
        if start + RUN <= len(u):
            _find_line(shares, table, intervals, run * RUN, lines[run])


@kernel
def _find_line(shares: Shares, table: CurveTable, intervals: Array, start: int, line: Array) -> None:
    """Set `line` if the run from `start` on has one."""
    j = intervals[start]
    slot = shares.starts[start]
    if shares.starts[start + RUN] != slot + RUN:
        return
    k = shares.curves[slot]
    weight = shares.weights[slot]
    if table.slope[j, k] != 0 or not weight * table.capacity[j, k] > 0 or table.knots[j] == table.knots[j + 1]:
        return
    for place in range(RUN):
        if intervals[start + place] != j or shares.starts[start + place] != slot + place:
            return
        if shares.curves[slot + place] != k or not abs(shares.weights[slot + place] / weight - 1) < 1e-15:
            return
    line[0] = weight * table.heat[j, k]
    line[1] = weight * table.heat[j + 1, k]
    line[2] = table.knots[j]
    line[3] = 1 / (weight * table.capacity[j, k])


@kernel
def _invert_each(shares: Shares, table: CurveTable, state: Array, u: Array, intervals: Array, start: int) -> None:
    """Walk from each dof's last interval to the one that holds its heat, and solve the quadratic there.

    The walk ends where the heat stops rising. The dof is then given a value inside that interval, for `check` to find.
    """
    starts, curves, weights = shares
    knots, heats, capacities, slopes, _, _ = table
    last = len(knots) - 2
    for dof in range(np.uint32(start), np.uint32(min(start + RUN, len(u)))):
        target = state[dof]
        j = intervals[dof]
        first = np.uint32(starts[dof])
        if starts[dof + 1] == first + 1:  # most dofs have one curve, and stay in their interval
            here = np.uint32(j)
            k = np.uint32(curves[first])
            gain = target / weights[first] - heats[here, k]
            capacity = capacities[here, k]
            following = here + np.uint32(1)
            if 0 < gain < heats[following, k] - heats[here, k] and capacity > 0 and knots[following] > knots[here]:
                slope = slopes[here, k]
                mean = capacity if slope == 0 else (capacity + np.sqrt(capacity**2 + 2 * slope * gain)) / 2
                u[dof] = knots[here] + gain / mean
                continue
        while True:
            low = high = capacity = slope = 0.0
            for slot in range(np.uint32(starts[dof]), np.uint32(starts[dof + 1])):
                k = np.uint32(curves[slot])
                low += weights[slot] * heats[np.uint32(j), k]
                high += weights[slot] * heats[np.uint32(j + 1), k]
                capacity += weights[slot] * capacities[np.uint32(j), k]
                slope += weights[slot] * slopes[np.uint32(j), k]
            if target <= low and j > 0 and (high >= low or j == intervals[dof]) and j <= intervals[dof]:
                j -= 1
            elif target > high and j < last and (high >= low or j == intervals[dof]) and j >= intervals[dof]:
                j += 1
            else:
                break
        width = knots[np.uint32(j + 1)] - knots[np.uint32(j)]
        gain = target - low
        if width == 0:
            distance = 0 * gain
        elif slope == 0 and capacity > 0:
            distance = gain / capacity
        elif capacity > 0 and capacity**2 + 2 * slope * gain >= 0:
            distance = 2 * gain / (capacity + np.sqrt(capacity**2 + 2 * slope * gain))
        elif slope > 0 and capacity**2 + 2 * slope * gain > 0:
            distance = (np.sqrt(capacity**2 + 2 * slope * gain) - capacity) / slope
        else:
            vanishing = -capacity / slope if slope != 0 else width / 2
            inside = vanishing - 1e-9 * np.sign(slope) * (width + abs(vanishing))
            distance = min(max(inside, 1e-9 * width), width) + 0 * gain  # a NaN must stay one
        u[dof] = knots[np.uint32(j)] + distance
        if low <= target <= high:
            intervals[dof] = j


@kernel
def heat_at(shares: Shares, table: CurveTable, dofs: Array, places: Array, distances: Array) -> Array:
    heat = np.zeros(len(dofs))
    for i, dof in enumerate(dofs):
        j = places[i]
        d = distances[i]
        for slot in range(shares.starts[dof], shares.starts[dof + 1]):
            k = shares.curves[slot]
            curve = table.heat[j, k] + d * (table.capacity[j, k] + d * table.slope[j, k] / 2)
            heat[i] += shares.weights[slot] * curve
    return heat


@kernel
def capacity_at(shares: Shares, table: CurveTable, dofs: Array, places: Array, distances: Array) -> Array:
    capacity = np.zeros(len(dofs))
    for i, dof in enumerate(dofs):
        for slot in range(shares.starts[dof], shares.starts[dof + 1]):
            k = shares.curves[slot]
            curve = table.capacity[places[i], k] + distances[i] * table.slope[places[i], k]
            capacity[i] += shares.weights[slot] * curve
    return capacity


@kernel
def least_capacity(shares: Shares, table: CurveTable, places: Array) -> Array:
    least = np.zeros(len(places))
    for dof in range(len(places)):
        for slot in range(shares.starts[dof], shares.starts[dof + 1]):
            least[dof] += shares.weights[slot] * table.sensible[places[dof], shares.curves[slot]]
    return least
