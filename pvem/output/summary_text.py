"""The summary of a run as text: for people to read, or as JSON."""

import json
from collections.abc import Iterator
from typing import Any

from pvem.output.stopwatch import PHASES


def as_json(summary: dict[str, Any]) -> str:
    """Return strict JSON, in which a figure that is not finite is null."""
    return json.dumps(json.loads(json.dumps(summary), parse_constant=lambda name: None), indent=2)


def as_text(summary: dict[str, Any]) -> str:
    return "\n".join(f"{label:<11} {text}" for label, text in _lines(summary))


def _bounds_text(bounds: dict[str, Any]) -> str:
    text = f"moved {bounds['heat_moved']:.6g} of heat"
    if bounds["heat_added"]:
        text += f", and added {bounds['heat_added']:.6g} where there was none to move"
    if bounds["data_outside_from"] is not None:
        text += f"; the data themselves leave the bounds from t = {bounds['data_outside_from']:.6g}"
    return text


def _lines(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "mesh", "{cells:,} cells, {vertices:,} vertices; order {order}, {dofs:,} unknowns".format(**figures)
    steps = "" if figures["time"] is None else ", {steps:,} steps of up to {dt:.4g} to t = {time:g}".format(**figures)
    yield "scheme", figures["scheme"] + steps
    if adapt := figures.get("adapt"):
        rest = "at most {largest_estimated_error:.3g}; {levels} levels, {remeshings:,} new meshes".format(**adapt)
        yield "adapt", f"estimated error {figures['estimated_error']:.3g}, {rest}"
    elif figures["estimated_error"] is not None:
        yield "mesh error", "estimated at {estimated_error:.2g}, relative, in the energy norm".format(**figures)
    if figures["lambda_max"] and figures["lambda_max"]["upper_bound"]:  # it is 0 if all of K depends on u
        yield "lambda_max", "{estimate:.6g}, at most {upper_bound:.6g}".format(**figures["lambda_max"])
    for name, field in figures["fields"].items():
        if len(figures["fields"]) > 1:
            yield "field", name
        yield from _lines_of_field(field)
    ranks = figures["ranks"]
    if ranks > 1:
        text = "load {imbalance:.3f} of the mean, halo up to {largest_halo:,} unknowns"
        yield "partition", text.format(**figures["partition"])
    seconds = figures["seconds"]
    phases = ", ".join(f"{phase} {seconds[phase]:.2f}" for phase in PHASES)
    yield "seconds", f"{seconds['total']:.2f} ({phases})"
    yield "memory", f"{max(figures['peak_memory_mb']):,.0f} MB on the largest of {ranks} rank{'s' * (ranks > 1)}"


def _lines_of_field(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "solution", "from {min:.6g} to {max:.6g}, heat {heat:.9g}".format(**figures["solution"])
    if figures["bounds"]:
        yield "bounds", _bounds_text(figures["bounds"])
    if figures["probes"]:
        yield "probes", ", ".join(f"{value:.7g}" for value in figures["probes"])
    inflows = {"source": figures["source_power"]}
    inflows |= {f"boundary {name}": flow for name, flow in figures["boundary_flows"].items()}
    yield "heat in", ", ".join(f"{name}: {value:.6g}" for name, value in inflows.items())
    if figures["contact_flows"]:
        yield "contacts", ", ".join(f"{name}: {flow:.6g}" for name, flow in figures["contact_flows"].items())
    for name, material in figures["materials"].items():
        if material["mean"] is not None and (len(figures["materials"]) > 1 or material["melted"] is not None):
            melted = "" if material["melted"] is None else f", {material['melted']:.2%} melted"
            yield "material", "{}: mean {mean:.6g}, from {min:.6g} to {max:.6g}{}".format(name, melted, **material)
    if errors := figures["errors"]:
        for norm in ("l2", "h1"):
            relative = errors[f"{norm}_relative"]
            aside = "" if relative is None else f" (relative {relative:.4e})"
            yield f"{norm.upper()} error", f"{errors[norm]:.4e}{aside}"
