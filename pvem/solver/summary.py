"""The figures of a run."""

import copy
import json
import resource
import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from pvem.equation.spectrum import Spectrum
from pvem.formula.formula import Formula
from pvem.monitors.readings import Reading
from pvem.output.stopwatch import PHASES, Stopwatch
from pvem.parallel.collective import global_max
from pvem.space.cells import Cells
from pvem.space.norms import error_norms
from pvem.stepping.integrator import Controller


def summarize(
    controller: Controller,
    fields: Sequence[tuple[Cells, Formula | None, Reading]],
    spectrum: Spectrum,
    stop: str,
    clock: Stopwatch,
) -> dict[str, Any]:
    """Each field has its cells, its exact solution and its reading. Collective."""
    space = fields[0][0].space
    comm = space.comm
    dofmap = space.dofmap
    scheme = controller.scheme
    transient = scheme.name != "steady"
    with clock("output"):
        by_field = {cells.space.name: _of_field(controller, cells, exact, reading) for cells, exact, reading in fields}
    most_rows, most_ghosts = global_max(comm, [dofmap.n_rows, len(dofmap.ghost_rows)]).tolist()
    imbalance = most_rows * comm.size / dofmap.n_global_rows if dofmap.n_global_rows else 1.0
    seconds = {phase: clock.seconds[phase] for phase in PHASES} | {"total": clock.elapsed()} | controller.seconds()
    return {
        "cells": space.cell_count,
        "vertices": space.vertex_count,
        "area": scheme.operator.mass.area,
        "boundary_length": space.boundary_length,
        "order": space.order,
        "dofs": dofmap.n_global,
        "scheme": scheme.name,
        "dt": controller.longest_dt if transient else None,
        "steps": controller.steps if transient else None,
        "time": controller.time if transient else None,
        "operator_applications": controller.applications,
        "stopped_by": stop or None,
        "lambda_max": asdict(spectrum) if scheme.operator.is_lumped else None,
        **copy.deepcopy(by_field[space.name]),
        "fields": by_field,
        "ranks": comm.size,
        "partition": {"imbalance": imbalance, "largest_halo": most_ghosts},
        "peak_memory_mb": comm.allgather(_peak_memory()),
        "seconds": dict.fromkeys([*seconds, "halo_wait", "factorize"])
        | dict(zip(seconds, global_max(comm, list(seconds.values())).tolist())),
    }


def _of_field(controller: Controller, cells: Cells, exact: Formula | None, reading: Reading) -> dict[str, Any]:
    return {
        "errors": None if exact is None else error_norms(cells, exact, controller.time, controller.state()),
        "solution": {"min": reading.min, "max": reading.max, "heat": reading.heat},
        "bounds": controller.bounds.summary(cells.space.name) if controller.bounds else None,
        "source_power": reading.source,
        "boundary_flows": reading.flows,
        "contact_flows": reading.contact_flows,
        "materials": {name: material._asdict() for name, material in reading.materials.items()},
        "probes": reading.probes,
    }


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, in which a figure that is not finite is null."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda name: None), indent=2)


def _peak_memory() -> float:
    try:  # getrusage would count the memory of whatever process started this one
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**10
    except (OSError, StopIteration):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
