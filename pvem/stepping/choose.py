"""From a case's [time] table to a stepper."""

from collections.abc import Callable

from pvem.case.signals import Signals
from pvem.errors import InputError
from pvem.stepping.control import ControlledSteps
from pvem.stepping.costs import estimate_seconds, implicit_euler_step
from pvem.stepping.explicit import Legendre, StrongStability
from pvem.stepping.implicit import Implicit, Steady
from pvem.stepping.spectrum import Spectrum, measure_spectrum
from pvem.stepping.steppers import EqualSteps, ReactingSteps, SteadyState, Stepper
from pvem.stepping.tableaus import IMPLICIT, SSP
from pvem.system.assembly import System

Say = Callable[[str], None]


def spectrum_for(system: System) -> Spectrum:
    """Measured if the scheme may be explicit. For any other, the cells' bound is enough to compare costs."""
    if system.space.case.settings.time.scheme in ("steady", *IMPLICIT):
        return Spectrum(0.0, system.cell_bound)
    return measure_spectrum(system)


def make_stepper(system: System, spectrum: Spectrum, signals: Signals, note: Say, warn: Say) -> Stepper:
    """Collective."""
    time = system.space.case.settings.time
    if time.scheme == "steady":
        system.choose_mass(lumped=False)
        if not system.nonlinear:
            from pvem.system.pieces import check_anchored

            check_anchored(system)
        return SteadyState(Steady(system))

    name, dt = _decide(system, spectrum, signals, note, warn), time.dt
    if name == "implicit-euler":
        dt = dt or implicit_euler_step(time.duration, system.space.vertex_count)
    system.choose_mass(lumped=name not in IMPLICIT)
    longest = dt or (SSP[name].stable_step(spectrum.upper_bound, time.cfl) if name in SSP else 0)
    if signals.swings > 2.5 and longest > time.duration / (2 * signals.swings):
        warn(f"the data oscillate too fast for steps of {longest:.2g}; lower time.dt, or let scheme auto choose")
    if name in SSP:
        return _ssp_stepper(StrongStability(name, system, spectrum), longest, warn)
    scheme = Implicit(name, system) if name in IMPLICIT else Legendre(system, spectrum, time.cfl, estimate=not dt)
    if dt:
        return EqualSteps(scheme, dt)
    return ControlledSteps(scheme, time.tolerance, time.duration, signals, spectrum.upper_bound)


def _decide(system: System, spectrum: Spectrum, signals: Signals, note: Say, warn: Say) -> str:
    """`auto` chooses between the two schemes that can keep to a tolerance."""
    time, seconds = system.space.case.settings.time, estimate_seconds(system, spectrum, signals)
    best, other = sorted(("rkl2", "sdirk"), key=seconds.__getitem__)
    if time.scheme == "auto":
        note(
            f"auto chose {best}: at lambda_max * end = {spectrum.upper_bound * time.duration:.2g}, "
            f"{system.numbering.global_size:,} unknowns and tolerance {time.tolerance:g}, "
            f"{other} would take about {_roughly(seconds[other] / seconds[best])} times as long"
        )
        return best
    if (ratio := seconds[time.scheme] / seconds[best]) > 10:
        warn(f"{time.scheme} will take about {_roughly(ratio)} times as long as {best}; consider --scheme auto")
    return time.scheme


def _roughly(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.12g}"


def _ssp_stepper(scheme: StrongStability, longest: float, warn: Say) -> Stepper:
    system, spectrum, limit = scheme.system, scheme.spectrum, scheme.tableau.linear_limit
    dt, cfl = system.space.case.settings.time.dt, system.space.case.settings.time.cfl
    reaction = scheme.reaction_stiffness(scheme.current, 0.0) if dt else 0
    if longest * (spectrum.upper_bound + reaction) > limit * (1 + 1e-9):
        # Not proven stable, so look harder before allowing it.
        stiffness = measure_spectrum(system, iterations=200).estimate + reaction
        given = f"time.dt = {dt:g}" if dt else f"time.cfl = {cfl:g} gives a step of {longest:.4g}, which"
        if longest * stiffness > limit:
            raise InputError(
                f"{system.space.case.origin}: {given} is past the stability limit of {scheme.name} on this mesh, "
                f"{limit / stiffness:.4g}; lower it, leave it out, or use --scheme rkl2 or sdirk"
            )
        warn(f"{given} is below the estimated stability limit, {limit / stiffness:.4g}, but not proven stable")
    return ReactingSteps(scheme, cfl, dt) if system.nonlinear else EqualSteps(scheme, longest)
