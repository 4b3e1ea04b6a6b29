"""Noticing that a run without bounds has left the range that the maximum principle gives its true solution."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.physics import DirichletBC, NeumannBC, RadiationBC, RobinBC
from pvem.equation.discrete_case import Model
from pvem.equation.discrete_field import FieldModel
from pvem.formula.expression import Node, number, substitute
from pvem.formula.intervals import Interval, value_range
from pvem.parallel.collective import global_max, global_range

_VISIBLE = 0.01  # of the solution's range


class OvershootWatch:
    """The true u stays above the least initial, Dirichlet and ambient value, unless some source is negative there.

    The same holds from above. Interval arithmetic proves the signs, so a doubtful case gets no warning. It keeps
    nothing of the mesh, which an adaptive run replaces. Collective.
    """

    def __init__(self, model: Model, field: FieldModel, warn: Warn) -> None:
        space = field.space
        self._case = model.case
        self._comm = model.comm
        self._warn = warn
        self._labels = space.label_ranges
        physics = self._physics = field.physics
        self._box = _box_around(model.comm, space.subdomain.mesh.points)
        all_edges = (space.edges_of(entry) for entry in range(len(physics.boundaries)))
        self._boundary_boxes = [_box_around(model.comm, np.concatenate([each.start, each.end])) for each in all_edges]
        self._initial_range: list[Interval] = []  # on this rank
        if not model.case.settings.time.is_steady:
            vertices = space.dofs.vertex_dofs
            initial = model.initial[vertices[vertices < space.dofmap.n_rows]]
            self._initial_range.append(Interval(initial.min(initial=np.inf), initial.max(initial=-np.inf)))
        self._is_watching = physics.bounds is None
        # A steady state obeys the principle only if the sources fall as u rises, which is not proven here.
        if model.case.settings.time.is_steady:
            conditions = [each for boundary in physics.boundaries for each in boundary.conditions]
            fluxes = [each.flux for each in conditions if isinstance(each, NeumannBC)]
            self._is_watching &= not any(formula.uses("u") for formula in (physics.reaction, *fluxes))

    def look(self, time: float, least: float, largest: float) -> None:
        """At the extremes of a state. It warns once."""
        if not self._is_watching:
            return
        low, high = self._given_range
        span = max(largest - least, high - low if np.isfinite(high - low) else 0)
        allowed = _VISIBLE * span + 1e-9 * max(abs(least), abs(largest))
        if not (least < low - allowed or largest > high + allowed):
            return
        low, high = self._true_range
        if least < low - allowed or largest > high + allowed:
            self._is_watching = False
            self._warn(self._message(time, least if least < low - allowed else largest))

    def _message(self, time: float, reached: float) -> str:
        settings = self._case.settings
        bounds = "[{:.6g}, {:.6g}]".format(*self._true_range)
        when = "" if settings.time.is_steady else f" at t = {time:.6g}"
        needs = ["at order 1"] * (settings.method.order > 1) + ["in a run in time"] * settings.time.is_steady
        name = self._physics.name
        key = f"method.bounds.{name}" if len(self._case.fields) > 1 else "method.bounds"
        remedy = " ".join([f"refine the mesh, or set {key} = {bounds}", *needs])
        return f"{name} overshoots to {reached:.6g}{when}, though the true solution stays within {bounds}; {remedy}"

    @cached_property
    def _given_range(self) -> tuple[float, float]:
        """Of the initial, Dirichlet and ambient values."""
        ranges = [*self._boundary_values(), *self._initial_range]
        below = max((np.max(-each.low, initial=-np.inf) for each in ranges), default=-np.inf)
        above = max((np.max(each.high, initial=-np.inf) for each in ranges), default=-np.inf)
        below, above = global_max(self._comm, np.nan_to_num([below, above], nan=np.inf, posinf=np.inf, neginf=-np.inf))
        return (0.0 - below, above) if -below <= above else (-np.inf, np.inf)

    @cached_property
    def _true_range(self) -> tuple[float, float]:
        """The given range, opened on each side on which a source may point outwards."""
        low, high = self._given_range
        falls = np.isinf(low) or not all(np.all(each.low >= 0) for each in self._sources(low))
        rises = np.isinf(high) or not all(np.all(each.high <= 0) for each in self._sources(high))
        falls, rises = global_max(self._comm, [falls, rises])
        return -np.inf if falls else low, np.inf if rises else high

    def _boundary_values(self) -> Iterator[Interval]:
        for boundary, box in zip(self._physics.boundaries, self._boundary_boxes):
            for condition in boundary.conditions:
                if isinstance(condition, DirichletBC):
                    yield self._range_of(condition.value.node, box)
                elif isinstance(condition, RobinBC | RadiationBC):
                    yield self._range_of(condition.ambient.node, box)

    def _sources(self, u: float) -> Iterator[Interval]:
        """The ranges of all that puts heat in, for this value of the solution."""
        physics = self._physics
        at_u = {"u": number(float(u))}
        yield self._range_of(physics.source.node + substitute(physics.reaction.node, at_u), self._box)
        yield from (self._range_of(point.power.node, self._box) for point in physics.point_sources)
        for boundary, box in zip(physics.boundaries, self._boundary_boxes):
            for condition in boundary.conditions:
                if isinstance(condition, NeumannBC):
                    yield self._range_of(substitute(condition.flux.node, at_u), box)

    def _range_of(self, node: Node, box: dict[str, Interval]) -> Interval:
        """Over the whole run."""
        anything = Interval(np.float64(-np.inf), np.float64(np.inf))
        variables = dict.fromkeys(node.variables, anything) | self._labels | box
        variables["t"] = Interval(np.float64(0), np.float64(self._case.settings.time.duration))
        return value_range(node, variables)


def _box_around(comm: MPI.Comm, points: Array) -> dict[str, Interval]:
    """The ranges of x and y over the points of all ranks."""
    return {name: Interval(*global_range(comm, column)) for name, column in zip("xy", points.T)}
