"""The figures of a run, as data and as text."""

import json
import resource
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from time import perf_counter
from typing import Any

from pvem.parallel.collective import largest, total
from pvem.stepping.spectrum import Spectrum
from pvem.stepping.steppers import Stepper
from pvem.system.monitor import Reading
from pvem.system.norms import errors

PHASES = ("mesh", "partition", "assemble", "spectrum", "integrate", "output")


class Stopwatch:
    def __init__(self) -> None:
        self._start = perf_counter()
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = perf_counter()
        yield
        self.seconds[phase] += perf_counter() - start

    def elapsed(self) -> float:
        return perf_counter() - self._start


def summarize(stepper: Stepper, spectrum: Spectrum, reading: Reading, stop: str, clock: Stopwatch) -> dict[str, Any]:
    """Collective."""
    system, space, comm = stepper.system, stepper.system.space, stepper.system.comm
    exact, transient = system.physics.exact, stepper.scheme.name != "steady"
    with clock("output"):
        norms = None if exact is None else errors(space.cells, exact, stepper.time, stepper.state())
    numbering, loads = system.numbering, [system.numbering.rows, len(system.numbering.ghosts)]
    most, summed = largest(comm, loads).tolist(), total(comm, loads).tolist()
    seconds = {phase: clock.seconds[phase] for phase in PHASES} | {"total": clock.elapsed()} | stepper.scheme.seconds()
    return {
        "cells": space.cell_count,
        "vertices": space.vertex_count,
        "area": system.area,
        "boundary_length": space.boundary_length,
        "order": space.cells.method.order,
        "dofs": numbering.global_size,
        "scheme": stepper.scheme.name,
        "dt": stepper.dt if transient else None,
        "steps": stepper.steps if transient else None,
        "time": stepper.time if transient else None,
        "operator_applications": stepper.applications,
        "stopped_by": stop or None,
        "lambda_max": asdict(spectrum) if system.lumped else None,
        "errors": norms,
        "solution": {"min": reading.min, "max": reading.max, "heat": reading.heat},
        "source_power": reading.source,
        "boundary_flows": reading.flows,
        "probes": reading.probes,
        "ranks": comm.size,
        "partition": {"imbalance": most[0] * comm.size / summed[0] if summed[0] else 1.0, "largest_halo": most[1]},
        "peak_memory_mb": comm.allgather(_peak_memory()),
        "seconds": dict.fromkeys([*seconds, "halo_wait", "factorize"])
        | dict(zip(seconds, largest(comm, list(seconds.values())).tolist())),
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


def as_text(summary: dict[str, Any]) -> str:
    return "\n".join(f"{label:<11} {text}" for label, text in _lines(summary))


def _lines(s: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "mesh", f"{s['cells']:,} cells, {s['vertices']:,} vertices; order {s['order']}, {s['dofs']:,} unknowns"
    steps = "" if s["time"] is None else f", {s['steps']:,} steps of up to {s['dt']:.4g} to t = {s['time']:g}"
    yield "scheme", s["scheme"] + steps
    if s["lambda_max"]:
        yield "lambda_max", "{estimate:.6g}, at most {upper_bound:.6g}".format(**s["lambda_max"])
    yield "solution", "from {min:.6g} to {max:.6g}, heat {heat:.9g}".format(**s["solution"])
    if s["probes"]:
        yield "probes", ", ".join(f"{value:.7g}" for value in s["probes"])
    inflows = {"source": s["source_power"]} | {f"boundary {name}": flow for name, flow in s["boundary_flows"].items()}
    yield "heat in", ", ".join(f"{name}: {value:.6g}" for name, value in inflows.items())
    for norm in ("l2", "h1") if s["errors"] else ():
        relative = s["errors"][f"{norm}_relative"]
        yield (
            f"{norm.upper()} error",
            f"{s['errors'][norm]:.4e}" + ("" if relative is None else f" (relative {relative:.4e})"),
        )
    if s["ranks"] > 1:
        yield (
            "partition",
            "load {imbalance:.3f} of the mean, halo up to {largest_halo:,} unknowns".format(**s["partition"]),
        )
    phases = ", ".join(f"{phase} {s['seconds'][phase]:.2f}" for phase in PHASES)
    yield "seconds", f"{s['seconds']['total']:.2f} ({phases})"
    yield "memory", f"{max(s['peak_memory_mb']):,.0f} MB on the largest of {s['ranks']} rank{'s' * (s['ranks'] > 1)}"
