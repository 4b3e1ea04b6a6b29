"""A case's materials on a whole mesh, to be drawn. Unlike a run, this refuses nothing: the picture shows the slip."""

import numpy as np

from pvem.base.arrays import Array
from pvem.case.load import Case
from pvem.mesh.polygons import Mesh
from pvem.space.matching import matching_cells


def materials_of(case: Case, mesh: Mesh) -> tuple[Array, list[str]]:
    """A label for each cell, and the name of each label. The last is for cells that no entry selects."""
    materials = case.physics.materials
    labels = np.full(mesh.cell_count, len(materials))
    names = []
    matches = matching_cells(mesh, [material.selector for material in materials])
    for index, (material, match) in enumerate(zip(materials, matches)):
        labels[match] = index
        is_named = material.name != str(index)
        names.append(material.name if is_named else ", ".join(material.selector.tags) or f"material {index}")
    return labels, [*names, "no material"]
