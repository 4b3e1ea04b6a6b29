"""The figures of a run, as data and as text."""

import copy
import json
import resource
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from pvem.case.formula import Formula
from pvem.operator.spectrum import Spectrum
from pvem.output.monitor import Reading
from pvem.output.norms import error_norms
from pvem.output.stopwatch import PHASES, Stopwatch
from pvem.parallel.collective import global_max
from pvem.space.cells import Cells
from pvem.time.controllers import Controller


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


def as_text(summary: dict[str, Any]) -> str:
    return "\n".join(f"{label:<11} {text}" for label, text in _lines(summary))


def _bounds_text(bounds: dict[str, Any]) -> str:
    text = f"moved {bounds['heat_moved']:.6g} of heat"
    if bounds["heat_added"]:
        text += f", and added {bounds['heat_added']:.6g} where there was none to move"
    if bounds["data_outside_from"] is not None:
        text += f"; the data themselves leave the bounds from t = {bounds['data_outside_from']:.6g}"
    return text


def _lines(s: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "mesh", f"{s['cells']:,} cells, {s['vertices']:,} vertices; order {s['order']}, {s['dofs']:,} unknowns"
    steps = "" if s["time"] is None else f", {s['steps']:,} steps of up to {s['dt']:.4g} to t = {s['time']:g}"
    yield "scheme", s["scheme"] + steps
    if adapt := s.get("adapt"):
        figures = "at most {largest_estimated_error:.3g}; {levels} levels, {remeshings:,} new meshes".format(**adapt)
        yield "adapt", f"estimated error {s['estimated_error']:.3g}, {figures}"
    if s["lambda_max"]:
        yield "lambda_max", "{estimate:.6g}, at most {upper_bound:.6g}".format(**s["lambda_max"])
    for name, field in s["fields"].items():
        if len(s["fields"]) > 1:
            yield "field", name
        yield from _lines_of_field(field)
    if s["ranks"] > 1:
        yield (
            "partition",
            "load {imbalance:.3f} of the mean, halo up to {largest_halo:,} unknowns".format(**s["partition"]),
        )
    phases = ", ".join(f"{phase} {s['seconds'][phase]:.2f}" for phase in PHASES)
    yield "seconds", f"{s['seconds']['total']:.2f} ({phases})"
    yield "memory", f"{max(s['peak_memory_mb']):,.0f} MB on the largest of {s['ranks']} rank{'s' * (s['ranks'] > 1)}"


def _lines_of_field(s: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "solution", "from {min:.6g} to {max:.6g}, heat {heat:.9g}".format(**s["solution"])
    if s["bounds"]:
        yield "bounds", _bounds_text(s["bounds"])
    if s["probes"]:
        yield "probes", ", ".join(f"{value:.7g}" for value in s["probes"])
    inflows = {"source": s["source_power"]} | {f"boundary {name}": flow for name, flow in s["boundary_flows"].items()}
    yield "heat in", ", ".join(f"{name}: {value:.6g}" for name, value in inflows.items())
    if s["contact_flows"]:
        yield "contacts", ", ".join(f"{name}: {flow:.6g}" for name, flow in s["contact_flows"].items())
    for name, material in s["materials"].items():
        if material["mean"] is not None and (len(s["materials"]) > 1 or material["melted"] is not None):
            melted = "" if material["melted"] is None else f", {material['melted']:.2%} melted"
            yield "material", "{}: mean {mean:.6g}, from {min:.6g} to {max:.6g}{}".format(name, melted, **material)
    for norm in ("l2", "h1") if s["errors"] else ():
        relative = s["errors"][f"{norm}_relative"]
        yield (
            f"{norm.upper()} error",
            f"{s['errors'][norm]:.4e}" + ("" if relative is None else f" (relative {relative:.4e})"),
        )
