"""One rank's share of a mesh of shapes.

A rank cuts a window that is wider than its tile by as far as anything can have an effect, and keeps the cells whose
centres lie in the tile. Ids follow from positions. So the mesh is the same however it is shared out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.mesh.checks import place
from pvem.mesh.measures import areas_and_perimeters, centres
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh
from pvem.mesh.shapes import merging, tags
from pvem.mesh.shapes.cutting import Cut, cut
from pvem.mesh.shapes.graph import Kind, lengths, projections, too_close
from pvem.mesh.shapes.painting import Drawing, Painting
from pvem.mesh.shapes.shape import Shape
from pvem.mesh.topology import edge_keys, twins
from pvem.mesh.voronoi.lattice import Lattice

_MARGIN = merging.REACH + 20  # in cells; the rest is for cutting, and for the ragged rim of a Voronoi window
_CELLS_PER_BUCKET = 1024  # the ids that each background cell's place has to give


def shaped_share(
    shapes: Sequence[Shape],
    generator: str,
    background: Callable[[Array], Mesh],
    walls: Array,
    counts: Array,
    tile: Array,
    notify: Callable[[str], None],
) -> Mesh:
    """The cells in a tile of the box, given as fractions [[left, right], [bottom, top]].

    `background` gives the generator's uncut cells in any such tile. About `counts` of them lie along x and y.
    """
    cell = np.diff(walls).ravel() / counts
    # The lattice is wider than the box, whose walls may bend outward to meet a corner.
    x_lines, y_lines = walls + np.outer(cell, [-1, 1])
    lattice = Lattice.through((x_lines, y_lines), counts[:1] + 2, counts[1:] + 2)
    # Points that stay apart are more than a step of the lattice apart, and so get different ids.
    resolution = max(cell.max() / lattice.band / 2, 4 * np.spacing(np.abs(walls).max()))
    drawing = Drawing(shapes, walls, cell, resolution)
    sketch = Painting(drawing, drawing.marks)
    for warning in sketch.check():
        notify(warning)

    # Outlines are in pieces as long as a cell's diagonal, along either axis.
    margins = (_MARGIN + 4 * drawing.chord / cell) / counts
    parts = cut(background(np.clip(tile + np.outer(margins, [-1, 1]), 0, 1)), sketch)
    side_labels, side_tags = tags.side_labels(parts)
    pieces = _tidied(replace(parts.pieces, side_labels=side_labels), parts, lattice, merging.SLIVER_COSTS[generator])

    def buckets(mesh: Mesh) -> Array:
        """The column and the row of a grid like the background's, in which each cell's centre lies."""
        return np.clip((centres(mesh) - walls[:, 0]) // cell, 0, counts - 1).astype(np.int64)

    def is_own(mesh: Mesh) -> Array:
        low, high = np.rint(tile * counts[:, None]).T
        places = buckets(mesh)
        return ((places >= low) & (places < high)).all(axis=1)

    _check_outlines(parts.pieces, is_own(parts.pieces), parts)
    _check_cells(pieces, is_own(pieces), parts)
    mesh = _stitched([each.take(np.flatnonzero(is_own(each))) for each in (parts.distant, pieces)], lattice)
    labels, cell_tags = tags.region_labels(drawing)
    mesh = replace(mesh, cell_labels=labels[mesh.cell_labels], cell_tags=cell_tags, side_tags=side_tags)
    return _numbered(mesh, buckets(mesh) @ [1, counts[0]])


def _tidied(pieces: Mesh, parts: Cut, lattice: Lattice, sliver_cost: float) -> Mesh:
    """The pieces and the cells beside them, without slivers or needless vertices."""
    if not pieces.cell_count:
        return parts.beside
    pieces = pieces.take(np.arange(pieces.cell_count))
    mesh = _stitched([pieces, parts.beside], lattice)
    kinds = np.full(len(mesh.points), Kind.BACKGROUND)
    kinds[np.searchsorted(mesh.vertex_ids, lattice.ids_near(pieces.points))] = parts.graph.kinds[pieces.vertex_ids]
    mesh = _in_order(_straightened(mesh, kinds == Kind.OUTLINE))
    mesh = merging.merge_slivers(mesh, kinds <= Kind.OUTLINE, parts.painting.drawing.cell, sliver_cost)
    return _straightened(mesh, kinds == Kind.OUTLINE)


def _straightened(mesh: Mesh, may_go: Array) -> Mesh:
    """Without the vertices at which just two edges meet, in one line and with one label."""
    ends = mesh.side_ends()
    before = np.arange(-1, len(ends) - 1)
    before[mesh.offsets[:-1]] = mesh.offsets[1:] - 1
    # At such a vertex, each cell sees the same two neighbours.
    low = np.minimum(mesh.connectivity[before], ends)
    high = np.maximum(mesh.connectivity[before], ends)
    keys = low.astype(np.int64) * len(mesh.points) + high
    any_key = np.zeros(len(mesh.points), np.int64)
    any_key[mesh.connectivity] = keys
    corners = mesh.points[mesh.connectivity]
    feet, along = projections(corners, mesh.points[low], mesh.points[high])
    # The test is strict, or a finely divided circle would pass it at every vertex.
    noise = 8 * np.spacing(np.abs(corners).max(axis=1) + lengths(mesh.points[high] - mesh.points[low]))
    is_straight = (lengths(corners - feet) <= noise) & (along > 0) & (along < 1)
    is_plain = is_straight & (keys == any_key[mesh.connectivity]) & (mesh.side_labels == mesh.side_labels[before])
    stays = ~may_go
    stays[mesh.connectivity[~is_plain]] = True
    kept = stays[mesh.connectivity]
    return replace(
        mesh,
        offsets=offsets_of(kept)[mesh.offsets],
        connectivity=mesh.connectivity[kept],
        side_labels=mesh.side_labels[kept],
    )


def _in_order(mesh: Mesh) -> Mesh:
    """Each cell starts at its lowest vertex, and the cells are sorted by their first sides."""
    lowest = np.minimum.reduceat(mesh.connectivity, mesh.offsets[:-1])
    firsts = np.flatnonzero(mesh.connectivity == np.repeat(lowest, mesh.sizes))
    order = np.lexsort((mesh.side_ends()[firsts], lowest))
    sizes = mesh.sizes[order]
    starts = mesh.offsets[order]
    sides = np.repeat(starts, sizes) + ranges(firsts[order] - starts, sizes) % np.repeat(sizes, sizes)
    return replace(
        mesh,
        offsets=offsets_of(sizes),
        connectivity=mesh.connectivity[sides],
        side_labels=mesh.side_labels[sides],
        cell_labels=mesh.cell_labels[order],
    )


def _check_cells(pieces: Mesh, is_own: Array, parts: Cut) -> None:
    for cell in np.flatnonzero(is_own & (pieces.sizes > MAX_CELL_VERTICES))[:1]:
        raise InputError(
            f"mesh.shape: the cell near {place(centres(pieces)[cell])} has over {MAX_CELL_VERTICES} vertices; "
            "ask for more cells, or give the polygon fewer corners"
        )
    areas, perimeters = areas_and_perimeters(pieces)
    for cell in np.flatnonzero(is_own & (areas < 0.01 * parts.painting.drawing.resolution * perimeters))[:1]:
        raise too_close(centres(pieces)[cell])


def _check_outlines(pieces: Mesh, is_own: Array, parts: Cut) -> None:
    """Wherever a piece meets another region or nothing, it does so along an outline."""
    graph = parts.graph
    twin = twins(pieces)
    regions = np.repeat(pieces.cell_labels, pieces.sizes)
    ends_region = ((twin < 0) | (regions != regions[twin])) & np.repeat(is_own, pieces.sizes)
    pairs = np.column_stack([pieces.connectivity, pieces.side_ends()])[ends_region].astype(np.int64)
    on_outline = np.isin(
        edge_keys(pairs, len(graph.points)), edge_keys(graph.pairs[graph.parents >= 0], len(graph.points))
    )
    for start, _ in pairs[~on_outline & ~np.isin(graph.keys(*pairs.T), parts.rim)][:1]:
        raise too_close(pieces.points[start])


def _stitched(meshes: list[Mesh], lattice: Lattice) -> Mesh:
    """One mesh, in which each vertex has the id of its place on the lattice."""
    points = np.concatenate([mesh.points for mesh in meshes])
    vertex_ids, first, merged = np.unique(lattice.ids_near(points), return_index=True, return_inverse=True)
    starts = offsets_of(np.array([len(mesh.points) for mesh in meshes]))
    sizes = np.concatenate([mesh.sizes for mesh in meshes])
    return Mesh(
        points[first],
        offsets_of(sizes),
        merged[np.concatenate([mesh.connectivity + start for mesh, start in zip(meshes, starts)])],
        vertex_ids,
        np.arange(len(sizes)),
        np.concatenate([mesh.cell_labels for mesh in meshes]),
        np.concatenate([mesh.side_labels for mesh in meshes]),
    )


def _numbered(mesh: Mesh, buckets: Array) -> Mesh:
    """Cell ids count the cells in each bucket, in the order of their first sides."""
    firsts = mesh.offsets[:-1]
    order = np.lexsort((mesh.connectivity[firsts + 1], mesh.connectivity[firsts], buckets))
    buckets = buckets[order]
    places = np.arange(len(order)) - np.searchsorted(buckets, buckets)
    for cell in order[places >= _CELLS_PER_BUCKET][:1]:
        raise InputError(
            f"mesh.shape: the shapes near {place(centres(mesh)[cell])} cut one cell into over {_CELLS_PER_BUCKET}; "
            "ask for more cells"
        )
    return replace(mesh.take(order), cell_ids=buckets * _CELLS_PER_BUCKET + places)
