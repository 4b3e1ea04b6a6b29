"""A model with the controller that steps it."""

from collections.abc import Callable

from pvem.base.arrays import Array
from pvem.equation.discrete_case import Model
from pvem.linalg.linear_solver import LinearSolvers
from pvem.monitors.bounds.build import bounds_of
from pvem.output.console import Console
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.petsc import Resources
from pvem.solver.choose import ControllerFactory, spectrum_for


class Discretization:
    """All of a run that belongs to one mesh. `resources` takes its PETSc objects. Collective to build."""

    def __init__(
        self,
        model: Model,
        solvers: LinearSolvers | None,
        resources: Resources,
        console: Console,
        clock: Stopwatch,
        absolute_tolerance: Callable[[float], Array] | None = None,
    ) -> None:
        self.model = model
        self.resources = resources
        solvers = solvers or resources.keep(LinearSolvers())
        with clock("spectrum"):
            self.spectrum = spectrum_for(model)
        with clock("assemble"):
            factory = ControllerFactory(model, self.spectrum, solvers, resources, console, absolute_tolerance)
            self.controller, self.landings = factory.build()
            self.controller.bounds = bounds_of(model, self.controller.scheme.operator, resources, console.warn)
        self.absolute_tolerance = factory.absolute_tolerance
