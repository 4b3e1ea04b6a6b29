"""From a case's [time] table to a scheme and its controller."""

from collections.abc import Callable

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.fields import of_field
from pvem.case.schedule import output_interval
from pvem.equation.anchors import check_anchored
from pvem.equation.discrete_case import Model
from pvem.equation.scales import default_absolute_tolerance
from pvem.equation.spectrum import Spectrum, cheap_spectrum, measure_spectrum
from pvem.linalg.linear_solver import LinearSolvers
from pvem.monitors.scheme_switch import AutoControl
from pvem.output.console import Console
from pvem.parallel.petsc import Resources
from pvem.stepping.costs import Costs, implicit_euler_step
from pvem.stepping.error_control import Accuracy, ErrorControl
from pvem.stepping.implicit import DIRK, Steady
from pvem.stepping.integrator import Controller, EqualSteps, SteadyState
from pvem.stepping.rkl2 import RKL2
from pvem.stepping.ssp import SSPRungeKutta
from pvem.stepping.stable_steps import StabilityControl
from pvem.stepping.stepper import Scheme
from pvem.stepping.tableaus import IMPLICIT, SSP

# How many times longer than the data would like a fixed step may be. Smooth data are left to the scheme's own order.
_LENIENCE = 16


def spectrum_for(model: Model) -> Spectrum:
    """Measured if the scheme may be explicit. For any other, the terms' own bound is enough to compare costs."""
    if model.case.settings.time.scheme in ("steady", *IMPLICIT):
        return cheap_spectrum(model.operator(lumped=False))
    return measure_spectrum(model.operator(lumped=True))


class ControllerFactory:
    """Every method is collective."""

    def __init__(
        self,
        model: Model,
        spectrum: Spectrum,
        solvers: LinearSolvers,
        resources: Resources,
        console: Console,
        absolute_tolerance: Callable[[float], Array] | None = None,
    ) -> None:
        """An adaptive run keeps the `absolute_tolerance` of its first mesh."""
        self.absolute_tolerance = absolute_tolerance
        self._model = model
        self._time = model.case.settings.time
        self._spectrum = spectrum
        self._solvers = solvers
        self._resources = resources
        self._console = console

    def build(self) -> tuple[Controller, Array]:
        """The controller, at the initial state, and the times on which the data make it land."""
        time = self._time
        model = self._model
        if time.is_steady:
            return SteadyState(self._steady_scheme()), np.empty(0)
        operator = model.operator(lumped=time.scheme not in IMPLICIT)
        start = model.initial.copy()
        operator.dirichlet.impose(start, 0.0)
        lambda_max = self._spectrum.upper_bound + sum(operator.nonlinear_bounds(0.0, start, self._spectrum.upper_bound))
        costs = Costs(operator, model.initial, lambda_max)
        scheme = self._scheme(self._decide(costs, lambda_max))
        self._warn_of_callables()
        if time.dt or scheme.name not in ("rkl2", "sdirk"):
            return self._without_error_control(scheme, lambda_max)

        limits = time.duration, time.max_dt or np.inf, self._spectrum.upper_bound
        self.absolute_tolerance = self.absolute_tolerance or self._absolute_tolerance(scheme)
        accuracy = Accuracy(
            time.tolerance, self.absolute_tolerance, operator.rows_for(model.initial), model.timeline, *limits
        )
        if time.scheme == "auto":
            return AutoControl(scheme, accuracy, costs, self._scheme, self._console.note), model.timeline.jumps
        return ErrorControl(scheme, accuracy), model.timeline.jumps

    def _absolute_tolerance(self, scheme: Scheme) -> Callable[[float], Array]:
        time = self._time
        model = self._model
        given = np.array([of_field(time.absolute_tolerance, physics.name) for physics in model.case.fields], float)
        if not np.isnan(given).any():
            return lambda now: given
        peaks = model.timeline.peaks
        default = default_absolute_tolerance(scheme.operator, model.initial, peaks, time.duration, time.tolerance)
        return lambda now: np.where(np.isnan(given), default(now), given)

    def _without_error_control(self, scheme: Scheme, lambda_max: float) -> tuple[Controller, Array]:
        time = self._time
        timeline = self._model.timeline
        cap = time.max_dt or np.inf
        if time.dt:
            longest = min(time.dt, cap)
        elif isinstance(scheme, SSPRungeKutta):
            longest = min(scheme.tableau.stable_step(self._spectrum.upper_bound, time.cfl), cap)
        else:
            longest = min(implicit_euler_step(time.duration, self._model.space.vertex_count), cap)
        at_first = longest
        if isinstance(scheme, SSPRungeKutta) and not time.dt:
            at_first = min(longest, scheme.tableau.stable_step(lambda_max, time.cfl))
        is_crude = bool(time.dt) or scheme.name in ("euler", "implicit-euler")
        taken = min(at_first, output_interval(self._model.case.settings))
        landings = timeline.landings(taken, _LENIENCE)
        if is_crude and len(landings) > len(timeline.jumps):
            self._console.warn(
                f"the data change too fast for steps of {taken:.2g}; the steps are shortened there, but with no "
                "control of the error: lower time.dt, or use scheme auto without it"
            )
        if not isinstance(scheme, SSPRungeKutta):
            return EqualSteps(scheme, longest), landings
        self._check_stability(scheme, longest)
        if scheme.operator.is_nonlinear:
            return StabilityControl(scheme, time.cfl, time.dt and longest, cap, self._model.typical_sizes), landings
        return EqualSteps(scheme, longest), landings

    def _steady_scheme(self) -> Scheme:
        operator = self._model.operator(lumped=False)
        check_anchored(operator, self._model.spaces, self._model.case.origin)
        scheme = Steady(operator, self._solvers.solver_for(operator, "steady"), self._resources)
        scheme.set_rows(operator.rows_for(self._model.initial))
        return scheme

    def _scheme(self, name: str) -> Scheme:
        operator = self._model.operator(lumped=name not in IMPLICIT)
        if operator.is_lumped and abs(operator.mass.added_capacity) > 0.01:
            self._console.warn(
                f"method.lumping = 'floor' changes the total capacity by {operator.mass.added_capacity:+.1%}; "
                "'conservative' keeps it"
            )
        scheme: Scheme
        if name in IMPLICIT:
            scheme = DIRK(name, operator, self._solvers.solver_for(operator, "stages"), self._resources)
        elif name in SSP:
            scheme = SSPRungeKutta(name, operator, self._spectrum, self._resources)
        else:
            scheme = RKL2(operator, self._spectrum, self._resources, self._time.cfl, is_controlled=not self._time.dt)
        scheme.set_rows(operator.rows_for(self._model.initial))
        return scheme

    def _decide(self, costs: Costs, lambda_max: float) -> str:
        """`auto` chooses between the two schemes that can keep to a tolerance."""
        time = self._time
        seconds = costs.forecast(time, self._model.timeline, self._model.space.vertex_count)
        best, other = sorted(("rkl2", "sdirk"), key=seconds.__getitem__)
        # With no error control, a long step of rkl2 would leave the fast modes standing.
        must_damp = bool(time.dt and min(time.dt, time.max_dt or np.inf) * lambda_max > 2)
        if time.scheme == "auto" and must_damp:
            self._console.note(f"auto chose sdirk, which damps what steps of {time.dt:g} do not resolve")
            return "sdirk"
        # Between the points of a long table, stable steps of fourth order are accurate, and need no control.
        has_long_table = len(self._model.timeline.jumps) >= 1000
        if time.scheme == "auto" and has_long_table and 3 * seconds["ssprk104"] < seconds[best] and not time.dt:
            self._console.note(f"auto chose ssprk104, for the {len(self._model.timeline.jumps):,} kinks in the data")
            return "ssprk104"
        if time.scheme == "auto":
            self._console.note(
                f"auto chose {best}: at lambda_max * end = {lambda_max * time.duration:.2g}, "
                f"{self._model.space.dofmap.n_global:,} unknowns and tolerance {time.tolerance:g}, "
                f"{other} would take about {_roughly(seconds[other] / seconds[best])} times as long"
            )
            return best
        best = "sdirk" if must_damp else best
        if (ratio := seconds[time.scheme] / seconds[best]) > 10:
            self._console.warn(
                f"{time.scheme} will take about {_roughly(ratio)} times as long as {best}; consider --scheme auto"
            )
        return time.scheme

    def _warn_of_callables(self) -> None:
        formulas = [formula for physics in self._model.case.fields for formula in physics.driving()]
        keys = [formula.key for formula in formulas if formula.has_callable]
        if keys and not (self._time.dt or self._time.max_dt):
            self._console.warn(
                f"{keys[0]} is a callable, so a pulse or jump between two stages is not seen; "
                "set time.max_dt to a step that resolves it, or write it as a formula"
            )

    def _check_stability(self, scheme: SSPRungeKutta, longest: float) -> None:
        dt = self._time.dt
        limit = scheme.tableau.linear_limit
        nonlinear = sum(scheme.nonlinear_bounds(0.0)) if dt else 0
        if longest * (self._spectrum.upper_bound + nonlinear) <= limit * (1 + 1e-9):
            return
        # Not proven stable, so look harder before allowing it.
        lambda_max = measure_spectrum(scheme.operator, iterations=200).estimate + nonlinear
        given = f"time.dt = {dt:g}" if dt else f"time.cfl = {self._time.cfl:g} gives a step of {longest:.4g}, which"
        if longest * lambda_max > limit:
            raise InputError(
                f"{self._model.case.origin}: {given} is past the stability limit of {scheme.name} on this mesh, "
                f"{limit / lambda_max:.4g}; lower it, leave it out, or use --scheme rkl2 or sdirk"
            )
        self._console.warn(
            f"{given} is below the estimated stability limit, {limit / lambda_max:.4g}, but not proven stable"
        )


def _roughly(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.12g}"
