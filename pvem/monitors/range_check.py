"""Noticing that a run without bounds has left the range that the maximum principle gives its true solution."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.physics import DirichletBC
from pvem.equation.discrete_field import DiscreteField
from pvem.equation.terms.strong_form import PointPower, StrongForm, SurfaceFlux
from pvem.formula.expression import ZERO, Node, number, substitute
from pvem.formula.intervals import Interval, value_range
from pvem.monitors.history import History
from pvem.parallel.collective import global_max, global_range
from pvem.stepping.integrator import Monitor
from pvem.stepping.solution import Solution

_VISIBLE = 0.01  # of the solution's range


class RangeCheck(Monitor):
    """This compares the extremes in each new row of the history with the range of each field. It warns once."""

    def __init__(self, history: History, warn: Warn) -> None:
        self._history = history
        self._warn = warn
        self._ranges: dict[str, _TrueRange] = {}  # by the ending of the field's columns
        self._rows_seen = 0

    def begin(self, solution: Solution) -> None:
        """Take the ranges from the data on this mesh. Until then, and after `stop`, nothing is checked."""
        self._ranges = {}
        self._rows_seen = len(self._history.rows)
        for index, field in enumerate(solution.discrete.fields):
            if field.physics.bounds is not None:
                continue
            try:
                form = StrongForm(solution.equation.terms, index, "overshoots of the solution cannot be noticed")
            except InputError as error:
                self._warn(str(error))
                return
            self._ranges[f".{field.physics.name}" if index else ""] = _TrueRange(solution, field, form)

    def stop(self) -> None:
        """Give up, since the state has been replaced and the case no longer tells its range."""
        self._ranges = {}

    def after_step(self, solution: Solution) -> None:
        for row in self._history.rows[self._rows_seen :]:
            for ending, true_range in list(self._ranges.items()):
                least = row.get(f"min{ending}", np.nan)
                largest = row.get(f"max{ending}", np.nan)
                if warning := true_range.judge(row["time"], least, largest):
                    self._warn(warning)
                    del self._ranges[ending]
        self._rows_seen = len(self._history.rows)


class _TrueRange:
    """The true u stays above the least initial, Dirichlet and ambient value, unless some source is negative there.

    The same holds from above. Interval arithmetic proves the signs, so a doubtful case gets no warning. It keeps
    nothing of the mesh, which an adaptive run replaces. Collective.
    """

    def __init__(self, solution: Solution, field: DiscreteField, form: StrongForm) -> None:
        discrete = solution.discrete
        space = field.space
        self._case = discrete.case
        self._comm = discrete.comm
        self._labels = space.label_ranges
        self._physics = field.physics
        self._volume_rates = [rate for rate in form.volume_rates() if rate]
        self._powers = [piece.power for piece in form.of_kind(PointPower)]
        self._surface_fluxes = form.of_kind(SurfaceFlux)
        self._box = _box_around(self._comm, space.subdomain.mesh.points)
        all_edges = (space.edges_of(entry) for entry in range(len(field.physics.boundaries)))
        self._boundary_boxes = [_box_around(self._comm, np.concatenate([each.start, each.end])) for each in all_edges]
        self._is_steady = discrete.case.settings.time.is_steady
        self._initial_range: list[Interval] = []  # on this rank
        if not self._is_steady:
            vertices = space.dofs.vertex_dofs
            initial = discrete.initial[vertices[vertices < space.dofmap.n_rows]]
            self._initial_range.append(Interval(initial.min(initial=np.inf), initial.max(initial=-np.inf)))

    def judge(self, time: float, least: float, largest: float) -> str:
        """Return a warning if the extremes of a state lie visibly outside the range, and else nothing."""
        fluxes = [piece.flux for piece in self._surface_fluxes if piece.ambient is None]
        # A steady state obeys the principle only if the sources fall as u rises, which is not proven here.
        if self._is_steady and any(formula.uses("u") for formula in (*self._volume_rates, *fluxes)):
            return ""
        low, high = self._given_range
        span = max(largest - least, high - low if np.isfinite(high - low) else 0)
        allowed = _VISIBLE * span + 1e-9 * max(abs(least), abs(largest))
        if not (least < low - allowed or largest > high + allowed):
            return ""
        low, high = self._proven_range
        if least < low - allowed:
            return self._message(time, least)
        return self._message(time, largest) if largest > high + allowed else ""

    def _message(self, time: float, reached: float) -> str:
        bounds = "[{:.6g}, {:.6g}]".format(*self._proven_range)
        when = "" if self._is_steady else f" at t = {time:.6g}"
        needs = ["at order 1"] * (self._case.settings.method.order > 1) + ["in a run in time"] * self._is_steady
        name = self._physics.name
        key = f"method.bounds.{name}" if len(self._case.fields) > 1 else "method.bounds"
        remedy = " ".join([f"refine the mesh, or set {key} = {bounds}", *needs])
        return f"{name} overshoots to {reached:.6g}{when}, though the true solution stays within {bounds}; {remedy}"

    @cached_property
    def _given_range(self) -> tuple[float, float]:
        """This is the range of the initial, Dirichlet and ambient values."""
        ranges = [*self._boundary_values(), *self._initial_range]
        below = max((np.max(-each.low, initial=-np.inf) for each in ranges), default=-np.inf)
        above = max((np.max(each.high, initial=-np.inf) for each in ranges), default=-np.inf)
        below, above = global_max(self._comm, np.nan_to_num([below, above], nan=np.inf, posinf=np.inf, neginf=-np.inf))
        return (0.0 - below, above) if -below <= above else (-np.inf, np.inf)

    @cached_property
    def _proven_range(self) -> tuple[float, float]:
        """This is the given range, opened on each side on which a source may point outwards."""
        low, high = self._given_range
        falls = np.isinf(low) or not all(np.all(each.low >= 0) for each in self._sources(low))
        rises = np.isinf(high) or not all(np.all(each.high <= 0) for each in self._sources(high))
        falls, rises = global_max(self._comm, [falls, rises])
        return -np.inf if falls else low, np.inf if rises else high

    def _boundary_values(self) -> Iterator[Interval]:
        for boundary, box in zip(self._physics.boundaries, self._boundary_boxes):
            if isinstance(condition := boundary.conditions[0], DirichletBC):
                yield self._range_of(condition.value.node, box)
        for piece in self._surface_fluxes:
            if piece.ambient is not None:
                yield self._range_of(piece.ambient.node, self._boundary_boxes[piece.entry])

    def _sources(self, u: float) -> Iterator[Interval]:
        """Yield the ranges of all that puts heat in at this value of u, but for the exchanges with an ambient."""
        at_u = {"u": number(float(u))}
        yield self._range_of(substitute(sum((rate.node for rate in self._volume_rates), ZERO), at_u), self._box)
        yield from (self._range_of(power.node, self._box) for power in self._powers)
        for piece in self._surface_fluxes:
            if piece.ambient is None:
                yield self._range_of(substitute(piece.flux.node, at_u), self._boundary_boxes[piece.entry])

    def _range_of(self, node: Node, box: dict[str, Interval]) -> Interval:
        """Bound a formula over a box and the whole run."""
        anything = Interval(np.float64(-np.inf), np.float64(np.inf))
        variables = dict.fromkeys(node.variables, anything) | self._labels | box
        variables["t"] = Interval(np.float64(0), np.float64(self._case.settings.time.duration))
        return value_range(node, variables)


def _box_around(comm: MPI.Comm, points: Array) -> dict[str, Interval]:
    """Return the ranges of x and y over the points of all ranks."""
    return {name: Interval(*global_range(comm, column)) for name, column in zip("xy", points.T)}
