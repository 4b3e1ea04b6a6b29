"""Bringing one field back within its bounds, and keeping its heat sum(w_i y_i).

For the lower bound, a vertex has the *slack* s = y - lower and the *room* w s; the upper bound is its mirror image.
A vertex with a negative slack is raised to the bound. Its neighbours pay for that in proportion to their room. If they
have too little, they share the rest in proportion to w, and hand it on in the next round. What is left after the last
round is paid by the whole connected piece of the mesh, in proportion to the room.

Each round is a continuous function of the state before it. So round-off, which differs with the partition, stays small.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.dofmap import DofMap
from pvem.dofs.ghosted import Ghosted
from pvem.kernels.compiled import kernel
from pvem.linalg.pieces import connected_pieces
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.petsc import Resources

SIGNS = (1.0, -1.0)  # of the slack, for the lower and the upper bound
_ROUNDS = 8


class Weights(NamedTuple):
    """These give the heat of a unit of y at each dof. A consistent mass far from convex may make some negative."""

    signed: Array  # (n_rows,)
    positive: Array  # (n_local,), with its ghosts; 0 in place of those, and at the fixed dofs
    are_positive: bool  # on all ranks


class LimiterScratch:
    """This is what the limiters of all fields share."""

    def __init__(self, dofmap: DofMap, resources: Resources) -> None:
        self.dofmap = dofmap
        self.slack = Ghosted(dofmap, resources)
        self.paid = Ghosted(dofmap, resources)  # 0 between rounds

    def weights(self, row_sums: Array, lumped: Array) -> Weights:
        """Make the weights from the row sums of a run's mass, shape (n_local,). Collective."""
        own = slice(self.dofmap.n_rows)
        is_positive = row_sums[own] > 1e-6 * lumped[own]
        self.slack.rows[:] = np.where(is_positive, row_sums[own], 0)
        self.slack.update()
        return Weights(row_sums[own], self.slack.array.copy(), not global_max(self.dofmap.comm, not is_positive.all()))


class Limiter:
    """This serves the field that has the local `dofs`, of which `pattern` links the neighbours. Collective to build.

    `rows` are its own rows, and `limits`, shape (2, rows), has the least and the largest y of each.
    """

    def __init__(self, workspace: LimiterScratch, dofs: Array, pattern: csr_matrix, limits: Array) -> None:
        dofmap = workspace.dofmap
        free = np.sort(dofs[dofs < dofmap.n_free])
        self.rows = free[free < dofmap.n_rows]
        self.limits = limits
        self._ghosts = free[len(self.rows) :]
        self._pattern = pattern
        self._workspace = workspace
        self._comm = dofmap.comm
        self._piece_count, pieces = connected_pieces(dofmap, pattern, free)
        self._pieces = pieces[: len(self.rows)]

    def survey(self, state: Array) -> tuple[float, float, float]:
        """Return how far this rank's y lies below its limit, how far above, and its size, which a NaN makes inf."""
        return _survey(state, self.rows, self.limits[0], self.limits[1])

    def apply(self, state: Array, weights: Weights, sides: list[int], may_add: list[bool]) -> tuple[float, float]:
        """Limit the own rows `state` in place. Return the heat moved, and that added. Collective.

        `sides` lists the bounds that y passes by more than round-off. A piece whose mean lies beyond a bound cannot
        both keep its heat and meet it. If that side `may_add`, it is set to the bound, and otherwise left as it is.
        """
        y = state[self.rows]
        is_left = np.zeros(len(y), bool)
        heats = np.zeros(2)
        if sides and not weights.are_positive:
            heats += self._clip_weightless(y, weights)
            sides = [side for side, limit in enumerate(self.limits) if global_max(self._comm, np.isfinite(limit).any())]
        for side in sides:
            before = SIGNS[side] * (y - self.limits[side])
            slack, lacking = self._spread(self._hand_on(before, weights.positive), weights.positive[self.rows])
            if not may_add[side]:
                is_left |= lacking[self._pieces] > 0
                slack[is_left] = before[is_left]
            y += SIGNS[side] * (slack - before)
            moved = weights.positive[self.rows] @ np.where(is_left, 0, np.maximum(-before, 0))
            heats += global_sum(self._comm, moved), SIGNS[side] * lacking.sum() * may_add[side]
        state[self.rows] = np.where(is_left, y, np.clip(y, *self.limits))
        return float(heats[0]), float(heats[1])

    def _hand_on(self, before: Array, weights: Array) -> Array:
        """Return the slack of the own rows after the rounds."""
        slack = self._workspace.slack
        paid = self._workspace.paid
        slack.array[self.rows] = before
        for _ in range(_ROUNDS):
            slack.update()
            _charge_neighbours(self.rows, self._pattern.indptr, self._pattern.indices, weights, slack.array, paid.array)
            paid.update(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
            paid.array[self._ghosts] = 0
            _settle(self.rows, weights, slack.array, paid.array)
        return slack.array[self.rows]

    def _spread(self, slack: Array, weights: Array) -> tuple[Array, Array]:
        """Return the slack once each piece has paid what is left in it, and the heat that each has lacked for that."""
        positive = np.maximum(slack, 0)
        debts, rooms = self._sums_by_piece(weights * (positive - slack), weights * positive)
        shares = np.divide(debts, rooms, out=np.ones_like(debts), where=debts < rooms)
        return positive * (1 - shares[self._pieces]), np.maximum(debts - rooms, 0)

    def _clip_weightless(self, y: Array, weights: Weights) -> tuple[float, float]:
        """Clip the vertices without a positive weight, and shift the others of their piece to make up for it."""
        positive = weights.positive[self.rows]
        change = np.where(positive > 0, 0, np.clip(y, *self.limits) - y)
        heat = weights.signed[self.rows] * change
        gains, moved, totals = self._sums_by_piece(heat, np.abs(heat), positive)
        shifts = np.divide(gains, totals, out=np.zeros_like(gains), where=totals > 0)
        y += np.where(positive > 0, -shifts[self._pieces], change)
        return moved.sum(), gains[totals == 0].sum()

    def _sums_by_piece(self, *columns: Array) -> Array:
        sums = [np.bincount(self._pieces, column, self._piece_count) for column in columns]
        return global_sum(self._comm, np.array(sums, np.float64))


@kernel
def _survey(state: Array, rows: Array, lower: Array, upper: Array) -> tuple[float, float, float]:
    below = above = size = 0.0
    for index, row in enumerate(rows):
        y = state[np.uint32(row)]
        below = max(below, lower[index] - y)
        above = max(above, y - upper[index])
        size = max(size, abs(y)) if y == y else np.inf
    return below, above, size


@kernel
def _charge_neighbours(rows: Array, starts: Array, columns: Array, weights: Array, slack: Array, paid: Array) -> None:
    """Raise each row with a negative slack to 0, and add to `paid` the heat that this costs each neighbour."""
    for row in rows:
        debt = -weights[np.uint32(row)] * slack[np.uint32(row)]
        if not debt > 0:
            continue
        room = total = 0.0
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            other = np.uint32(columns[slot])
            room += weights[other] * max(slack[other], 0.0)
            total += weights[other] * (other != row)
        if total == 0:
            continue
        share = debt / max(room, debt)
        rest = max(debt - room, 0.0) / total
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            other = np.uint32(columns[slot])
            paid[other] += weights[other] * (share * max(slack[other], 0.0) + rest) * (other != row)
        slack[row] = 0


@kernel
def _settle(rows: Array, weights: Array, slack: Array, paid: Array) -> None:
    for row in rows:
        if paid[np.uint32(row)] != 0:
            slack[row] -= paid[row] / weights[row]
            paid[row] = 0
