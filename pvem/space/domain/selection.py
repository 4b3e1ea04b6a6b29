"""Which cells and edges the selectors match on a subdomain, and which material each cell has."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.physics import Material, Selector
from pvem.formula.condition import holds
from pvem.mesh.polygons import TagSets
from pvem.parallel.collective import global_max, global_sum, together
from pvem.parallel.distribute import Subdomain
from pvem.space.domain.matching import cell_places, inner_points, matching_cells, tagged
from pvem.space.edges import Edges


def choose_materials(subdomain: Subdomain, entries: Sequence[Material], warn: Warn) -> Array:
    """The entry of each cell. Collective."""
    comm = subdomain.comm
    mesh = subdomain.mesh
    selectors = [entry.selector for entry in entries]
    with together(comm):
        _check_tags(selectors, mesh.cell_tags, "cell")
        matches = matching_cells(mesh, selectors, subdomain.origins)
    materials = last_match(comm, selectors, matches, mesh.cell_count, "cell", warn)
    bare = np.flatnonzero((materials < 0) & (subdomain.cell_owners == comm.rank))
    count = global_sum(comm, len(bare))
    with together(comm):
        for x, y in inner_points(mesh, bare[:1])[0]:
            raise InputError(
                f"{selectors[0].key.removesuffix('[0]')}: {count:,} cells have no material, such as the one at "
                f"({x:.9g}, {y:.9g}); start with a [[material]] that has neither tag nor where"
            )
    return materials


def selectable_edges(subdomain: Subdomain, twin: Array) -> Edges:
    """The edges on the boundary, and tagged ones inside, that end at an own vertex. Only those have all their cells."""
    mesh = subdomain.mesh
    is_selectable = (twin < 0) | (mesh.side_labels > 0)
    if subdomain.joined is not None:
        is_selectable[subdomain.joined] = False
    edges = Edges(mesh, np.flatnonzero(is_selectable))
    is_ours = (subdomain.vertex_owners[edges.vertices] == subdomain.comm.rank).any(axis=1)
    start_ids, end_ids = mesh.vertex_ids[edges.vertices].T
    return edges[is_ours & ((twin[edges.sides] < 0) | (start_ids < end_ids))]


def matching_edges(
    subdomain: Subdomain,
    edges: Edges,
    selectors: Sequence[Selector],
    needs_no_tag: Array | None = None,
    points: Array | None = None,
) -> list[Array]:
    """The indices of the edges that each selector matches at their middles, or at these `points`. Collective."""
    sizes = cell_places(subdomain.mesh, edges.cells, subdomain.origins)[1]
    middles, starts, ends = edge_places(subdomain, edges)
    points = middles if points is None else points
    matches = []
    with together(subdomain.comm):
        for selector, match in zip(selectors, candidate_edges(edges, selectors, needs_no_tag)):
            if selector.where is not None and len(match):
                match = match[~np.isnan(middles[match, 0])]
                match = match[holds(selector.where, points[match], sizes[match], (starts[match], ends[match]))]
            matches.append(match)
    return matches


def candidate_edges(edges: Edges, selectors: Sequence[Selector], needs_no_tag: Array | None) -> list[Array]:
    """The indices of the edges that each selector would match without its condition."""
    mesh = edges.mesh
    _check_tags(selectors, mesh.side_tags, "edge")
    matches = tagged(selectors, mesh.side_tags, mesh.side_labels[edges.sides])
    if needs_no_tag is None:
        return matches
    untagged = np.flatnonzero(needs_no_tag)
    return [match if selector.tags else untagged for selector, match in zip(selectors, matches)]


def edge_places(subdomain: Subdomain, edges: Edges) -> tuple[Array, Array, Array]:
    """The middle, the start and the end at which a condition is tested for each edge."""
    if subdomain.origins is None:
        return (edges.start + edges.end) / 2, edges.start, edges.end
    origins = subdomain.origins.sides[edges.sides]
    return origins["middle"], origins["ends"][:, 0], origins["ends"][:, 1]


def _check_tags(selectors: Sequence[Selector], tag_sets: TagSets, entity: str) -> None:
    known = dict.fromkeys(tag for tags in tag_sets for tag in tags)
    for selector in selectors:
        for tag in selector.tags:
            if tag not in known:
                remedy = f"its {entity} tags are {', '.join(known)}" if known else "it has none, so select with where"
                raise InputError(f"{selector.key}.tag: the mesh has no {entity} tag '{tag}'; {remedy}")


def last_match(
    comm: MPI.Comm, selectors: Sequence[Selector], matches: list[Array], count: int, entity: str, warn: Warn
) -> Array:
    chosen = np.full(count, -1, np.int32)
    for index, found in enumerate(global_sum(comm, [len(match) for match in matches])):
        if not found:
            raise InputError(
                f"{selectors[index].key} selects no {entity}; "
                "compare it with the extent and the tags that `pvem mesh info` shows, and with mesh.scale"
            )
        chosen[matches[index]] = index
    kept = global_sum(comm, np.bincount(chosen + 1, minlength=len(selectors) + 1))[1:]
    for index in np.flatnonzero(kept == 0):
        winner = selectors[global_max(comm, chosen[matches[index]].max(initial=0))]
        name = winner.key.rpartition(": ")[2]
        if winner.tags or winner.where is not None:
            remedy = f"later entries win, so put it after {name}, or remove it"
        else:
            remedy = f"{name} has neither tag nor where, and so selects them all; give it one"
        warn(f"{selectors[index].key} has no effect, since later entries take every {entity} that it selects; {remedy}")
    return chosen
