"""A case's materials on a whole mesh, to be drawn. Unlike a run, this refuses nothing: the picture shows the slip."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.case.load import Case
from pvem.mesh.polygons import Mesh
from pvem.space.domain.matching import matching_cells


def materials_of(case: Case, mesh: Mesh) -> tuple[Array, list[str]]:
    """A label for each cell, and the name of each label. The last is for cells that no entry selects."""
    materials = case.physics.materials
    labels = np.full(mesh.cell_count, len(materials))
    names = []
    matches = matching_cells(mesh, [material.selector for material in materials])
    for index, (material, match) in enumerate(zip(materials, matches)):
        labels[match] = index
        names.append(_name(index, material.name, material.selector.tags))
    return labels, [*names, "no material"]


def saved_names(case: dict[str, Any], count: int) -> list[str]:
    """The names of the first `count` materials, from the case that a result holds."""
    entries: list[dict[str, Any]] = [*case.get("material", []), *[{}] * count][:count]
    return [_name(index, entry.get("name"), np.ravel(entry.get("tag", []))) for index, entry in enumerate(entries)]


def _name(index: int, name: str | None, tags: Iterable[object]) -> str:
    return name if name and name != str(index) else ", ".join(map(str, tags)) or f"material {index}"
