"""What a whole mesh is like: its counts, its tags, the quality of its cells, and the worst of them."""

from typing import Any

import numpy as np

from pvem.base.arrays import Array, connected_labels, successors
from pvem.mesh.measures import areas_and_perimeters, centres, cross, diameters, side_lengths
from pvem.mesh.polygons import Mesh, TagSets
from pvem.mesh.topology import twins


def describe(mesh: Mesh, worst: int = 5) -> dict[str, Any]:
    """Plain data, fit for JSON."""
    areas = areas_and_perimeters(mesh)[0]
    lengths = side_lengths(mesh)
    twin = twins(mesh)
    edges = np.flatnonzero(twin < np.arange(len(twin)))
    inner = twin[edges] >= 0
    links = np.column_stack([mesh.connectivity, mesh.side_ends()])[edges]
    pieces = int(connected_labels(len(mesh.points), links).max()) + 1
    measures = cell_quality(mesh)
    return {
        "cells": mesh.cell_count,
        "vertices": len(mesh.points),
        "edges": len(edges),
        "boundary_edges": int(np.count_nonzero(~inner)),
        "pieces": pieces,
        "holes": pieces - (len(mesh.points) - len(edges) + mesh.cell_count),  # Euler's formula
        "area": float(areas.sum()),
        "boundary_length": float(lengths[twin < 0].sum()),
        "box": [float(extreme(axis)) for axis in mesh.points.T for extreme in (np.min, np.max)],
        "cells_by_vertices": {str(size): int(count) for size, count in enumerate(np.bincount(mesh.sizes)) if count},
        "non_convex_cells": int(np.count_nonzero(non_convex(mesh))),
        "cell_tags": _tag_totals(mesh.cell_labels, mesh.cell_tags, cells=np.ones(len(areas), int), area=areas),
        "edge_tags": _tag_totals(
            mesh.side_labels[edges], mesh.side_tags, boundary_edges=~inner, inner_edges=inner, length=lengths[edges]
        ),
        "quality": {
            name: dict(zip(("min", "median", "max"), np.quantile(values, [0, 0.5, 1]).tolist()))
            for name, values in measures.items()
        },
        "worst": {name: _worst(mesh, measures[name], worst) for name in ("roundness", "edge_ratio")},
    }


def cell_quality(mesh: Mesh) -> dict[str, Array]:
    """Roundness is 4 pi area / perimeter^2, which is 1 for a disc; the edge ratio is shortest edge / diameter."""
    areas, perimeters = areas_and_perimeters(mesh)
    across = diameters(mesh)
    shortest = np.minimum.reduceat(side_lengths(mesh), mesh.offsets[:-1])
    return {"diameter": across, "roundness": 4 * np.pi * areas / perimeters**2, "edge_ratio": shortest / across}


def non_convex(mesh: Mesh) -> Array:
    """Whether each cell turns right anywhere, by more than the round-off of a hanging node."""
    directions = (mesh.points[mesh.side_ends()] - mesh.points[mesh.connectivity]) / side_lengths(mesh)[:, None]
    following = successors(mesh.offsets)
    return np.logical_or.reduceat(cross(directions, directions[following]) < -1e-6, mesh.offsets[:-1])


def _tag_totals(labels: Array, tags: TagSets, **amounts: Array) -> dict[str, dict[str, float]]:
    totals: dict[str, dict[str, float]] = {name: dict.fromkeys(amounts, 0) for names in tags for name in names}
    for key, values in amounts.items():
        sums = np.bincount(labels, values, len(tags)).astype(float if values.dtype.kind == "f" else int)
        for names, total in zip(tags, sums.tolist()):
            for name in names:
                totals[name][key] += total
    return {name: row for name, row in totals.items() if any(row.values())}


def _worst(mesh: Mesh, values: Array, count: int) -> list[dict[str, Any]]:
    cells = np.lexsort((mesh.cell_ids, values))[:count]
    rows = zip(mesh.cell_ids[cells].tolist(), values[cells].tolist(), centres(mesh)[cells].tolist())
    return [{"cell": cell, "value": value, "at": centre} for cell, value, centre in rows]
