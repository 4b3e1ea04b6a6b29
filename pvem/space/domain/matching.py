"""What a selector matches in one mesh. No MPI, so that plots can ask too."""

from collections.abc import Sequence

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Selector
from pvem.formula.condition import holds
from pvem.mesh.polygons import Mesh, TagSets
from pvem.mesh.refine.roots import Origins
from pvem.space.grouping import equal_sized


def matching_cells(mesh: Mesh, selectors: Sequence[Selector], origins: Origins | None = None) -> list[Array]:
    """A mask for each selector."""
    matches = [tagged(selector, mesh.cell_tags, mesh.cell_labels) for selector in selectors]
    if any(selector.where is not None for selector in selectors):
        points, sizes = cell_places(mesh, np.arange(mesh.cell_count), origins)
        for selector, match in zip(selectors, matches):
            if selector.where is not None:
                match[match] = holds(selector.where, points[match], sizes[match])
    return matches


def tagged(selector: Selector, tag_sets: TagSets, labels: Array) -> Array:
    """Whether each label has one of the selector's tags. All have, if it names none."""
    return np.array([not selector.tags or not set(tags).isdisjoint(selector.tags) for tags in tag_sets])[labels]


def cell_places(mesh: Mesh, cells: Array, origins: Origins | None) -> tuple[Array, Array]:
    """Where a condition is tested for these cells, and the sizes that set its tolerance."""
    if origins is None:
        return inner_points(mesh, cells)
    return origins.cells["point"][cells], origins.cells["size"][cells]


def inner_points(mesh: Mesh, cells: Array) -> tuple[Array, Array]:
    """A point inside each of these cells, and the cells' sizes."""
    points = np.empty((len(cells), 2))
    sizes = np.empty(len(cells))
    for group, polygons in equal_sized(mesh, cells):
        points[group] = polygons.inner_points()
        sizes[group] = np.sqrt(polygons.area)
    return points, sizes
