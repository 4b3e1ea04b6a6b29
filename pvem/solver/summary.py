"""The figures of a run."""

import copy
import resource
import sys
from collections.abc import Mapping
from typing import Any

from pvem.equation.discrete_field import DiscreteField
from pvem.monitors.readings import Reading
from pvem.output.stopwatch import PHASES, Stopwatch
from pvem.parallel.collective import global_max
from pvem.space.norms import error_norms
from pvem.stepping.solution import Driver, Solution


def summarize(
    driver: Driver, readings: Mapping[str, Reading], stopped_by: str, estimated_error: float | None, clock: Stopwatch
) -> dict[str, Any]:
    """Gather the summary, with the `readings` of each field at the present state. Collective.

    An adaptive driver has an `estimated_error` of its own, which replaces the given one.
    """
    solution = driver.solution
    space = solution.discrete.space
    comm = space.comm
    dofmap = space.dofmap
    of_driver = driver.summary()
    with clock("output"):
        fields = solution.discrete.fields
        by_field = {
            name: _of_field(solution, field, reading) for field, (name, reading) in zip(fields, readings.items())
        }
    most_rows, most_ghosts = global_max(comm, [dofmap.n_rows, len(dofmap.ghost_rows)]).tolist()
    imbalance = most_rows * comm.size / dofmap.n_global_rows if dofmap.n_global_rows else 1.0
    seconds = {phase: clock.seconds[phase] for phase in PHASES} | {"total": clock.elapsed()}
    seconds |= sorted(solution.work.seconds.items())
    return {
        "cells": space.cell_count,
        "vertices": space.vertex_count,
        "area": solution.discrete.mass.area,
        "boundary_length": space.boundary_length,
        "order": space.order,
        "dofs": dofmap.n_global,
        "estimated_error": estimated_error,
        **of_driver,
        "operator_applications": solution.work.applications,
        "work": solution.work.counts(),
        "stopped_by": stopped_by or None,
        **copy.deepcopy(by_field[space.name]),
        "fields": by_field,
        "ranks": comm.size,
        "partition": {"imbalance": imbalance, "largest_halo": most_ghosts},
        "peak_memory_mb": comm.allgather(_peak_memory()),
        "seconds": dict.fromkeys([*seconds, "halo_wait", "factorize"])
        | dict(zip(seconds, global_max(comm, list(seconds.values())).tolist())),
    }


def _of_field(solution: Solution, field: DiscreteField, reading: Reading) -> dict[str, Any]:
    exact = field.physics.exact
    return {
        "errors": None if exact is None else error_norms(field.cells, exact, solution.time, solution.state().values),
        "solution": {"min": reading.min, "max": reading.max, "heat": reading.heat},
        "bounds": None,
        "source_power": reading.source,
        "boundary_flows": reading.flows,
        "contact_flows": reading.contact_flows,
        "materials": {name: material._asdict() for name, material in reading.materials.items()},
        "probes": reading.probes,
    } | solution.field_summary(field.physics.name)


def _peak_memory() -> float:
    try:  # getrusage would count the memory of whatever process started this one
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    except (OSError, StopIteration):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
