"""Starting the kind of run that a case asks for."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

from pvem.case.load import Case
from pvem.output.console import Console
from pvem.solver.adaptive_simulation import AdaptiveSimulation
from pvem.solver.run import Simulation


def start_simulation(case: Case, comm: MPI.Comm, console: Console, stack: ExitStack, **options: Any) -> Simulation:
    """The options are those of `Simulation`."""
    return (AdaptiveSimulation if case.settings.adapt else Simulation)(case, comm, console, stack, **options)


def run_to_end(case: Case, comm: MPI.Comm, console: Console, **options: Any) -> dict[str, Any]:
    """Solve a case, and return its summary. The options are those of `Simulation`."""
    with ExitStack() as stack:
        simulation = start_simulation(case, comm, console, stack, **options)
        simulation.advance()
        return simulation.summary()
