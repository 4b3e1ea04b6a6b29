"""What a selector matches in one mesh. No MPI, so that plots can ask too."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Selector
from pvem.formula.condition import holds
from pvem.mesh.lookup import members_by_label
from pvem.mesh.polygons import Mesh, TagSets
from pvem.mesh.refine.roots import Origins
from pvem.space.grouping import equal_sized


def matching_cells(mesh: Mesh, selectors: Sequence[Selector], origins: Origins | None = None) -> list[Array]:
    """The indices of the cells that each selector matches."""
    matches = tagged(selectors, mesh.cell_tags, mesh.cell_labels)
    if any(selector.where is not None for selector in selectors):
        points, sizes = cell_places(mesh, np.arange(mesh.cell_count), origins)
        for index, (selector, match) in enumerate(zip(selectors, matches)):
            if selector.where is not None:
                matches[index] = match[holds(selector.where, points[match], sizes[match])]
    return matches


def tagged(selectors: Sequence[Selector], tag_sets: TagSets, labels: Array) -> list[Array]:
    """For each selector, the sorted indices of the labels that have one of its tags. All have, if it names none."""
    parts_by_tag = defaultdict(list)
    for label, members in members_by_label(labels).items():
        for tag in tag_sets[label]:
            parts_by_tag[tag].append(members)
    everything = np.arange(len(labels))

    def with_any_of(tags: tuple[str, ...]) -> Array:
        return np.unique(np.concatenate([everything[:0], *(part for tag in tags for part in parts_by_tag[tag])]))

    return [with_any_of(selector.tags) if selector.tags else everything for selector in selectors]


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
