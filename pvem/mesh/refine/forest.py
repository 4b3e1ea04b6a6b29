"""Trees of polygons. A cell's children depend on that cell alone, so the shape of the trees fixes the mesh.

Edges form binary trees of their own, which the cells on both sides share. A cell keeps the *outline* that it was born
with. The halves that its neighbours have made of those edges since give it its hanging nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges, successors
from pvem.kernels.compiled import kernel
from pvem.mesh.measures import areas_and_perimeters
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh
from pvem.mesh.refine.cuts import plan_cuts
from pvem.mesh.refine.roots import Roots, records

MAX_DEPTH = 60  # the code of an edge has a bit for each
_RESOLUTION = 1e5  # the least thickness of a cell that is cut, in units of its coordinates' last place

# `half` is the first of two, or -1. An edge lies along the local root side `side`, or -1 if it lies inside a root.
# Its `code` is 1 for that whole side, and 2 c and 2 c + 1 for the halves of the piece c.
_EDGE = np.dtype([("start", "i4"), ("end", "i4"), ("half", "i4"), ("side", "i4"), ("code", "i8")])
# The outline is `size` arrows from `first` on. `child` is the first child, or -1. `width` is the root of the area.
_CELL = np.dtype(
    [
        *[("first", "i8"), ("width", "f8"), ("size", "i4"), ("child", "i4"), ("parent", "i4"), ("root", "i4")],
        *[("depth", "i4"), ("is_final", "i4")],
    ]
)


class Outlines(NamedTuple):
    """An *arrow* is an edge with a direction: 2 e along the edge e, and 2 e + 1 against it."""

    offsets: Array
    arrows: Array


class Forest:
    """Over one run of roots. Those are its first cells, and children always come after their parent."""

    def __init__(self, roots: Roots) -> None:
        self.roots = roots
        sides = roots.sides
        offsets = roots.offsets
        self.root_vertices, first, starts = np.unique(sides["vertex"], return_index=True, return_inverse=True)
        self.points = sides["start"][first]
        ends = starts[successors(offsets)]

        # The side with the lower number *leads*: it gives the direction, also to its periodic image.
        local = np.arange(len(sides))
        twin = sides["twin"] - roots.first_side
        follows = (sides["twin"] >= 0) & (twin < local)
        has_edge = ~follows | (twin < 0) | (sides["is_image"] > 0)
        self.side_edges = np.cumsum(has_edge) - 1
        self.side_edges[~has_edge] = self.side_edges[twin[~has_edge]]
        starts, ends = np.where(follows, [ends, starts], [starts, ends])[:, has_edge]
        self.edges = records(_EDGE, start=starts, end=ends, half=-1, side=local[has_edge], code=1)

        self._arrows = np.empty(0, np.int64)
        self.cells: Array = np.empty(0, _CELL)
        roots_themselves = np.arange(len(roots.cells))
        self._add_cells(Outlines(offsets, 2 * self.side_edges + follows), root=roots_themselves, parent=-1)

    @property
    def is_leaf(self) -> Array:
        return self.cells["child"] < 0

    def leaves(self) -> Array:
        """Depth first, which is the order of the refined mesh."""
        order = self.preorder()
        return order[self.is_leaf[order]]

    def preorder(self) -> Array:
        """All cells, each before its descendants."""
        order = np.empty(len(self.cells), np.int64)
        order[self.counts_before(np.ones(len(order), np.int64))[0]] = np.arange(len(order))
        return order

    def counts_before(self, counts: Array) -> tuple[Array, Array]:
        """The sum of `counts` over all that comes before each cell in preorder, and over its own subtree."""
        return _counts_before(np.ascontiguousarray(self.cells["parent"]), counts.astype(np.int64))

    def least_below(self, values: Array) -> Array:
        """For each cell, the least of `values`, given for the leaves in order, over its own leaves."""
        least = np.full(len(self.cells), np.inf)
        least[self.leaves()] = values
        _pass_least_up(np.ascontiguousarray(self.cells["parent"]), least)
        return least

    def counterparts(self, other: "Forest") -> Array:
        """For each cell, the same cell in another forest on these roots, or else its leaf that holds this one."""
        columns = self.cells["parent"], self.cells["child"], other.cells["child"]
        return _counterparts(*map(np.ascontiguousarray, columns))

    def shape(self) -> Array:
        """The depths of all cells in preorder. With the roots, that is the whole forest."""
        return self.cells["depth"][self.preorder()].astype(np.uint8)

    def grow_to(self, shape: Array) -> None:
        """Grow bare roots to that shape."""
        has_children = np.diff(shape.astype(int), append=0) > 0
        self.grow(lambda cells: has_children[shape == self.cells["depth"][cells[0]]])

    def grow(self, is_coarse: Callable[[Array], Array]) -> None:
        """Split the leaves for which `is_coarse` holds, and then those of their children, and so on."""
        cells = np.flatnonzero(self.is_leaf)
        while len(cells):
            cells = self.split(cells[is_coarse(cells)])

    def outlines(self, cells: Array) -> Outlines:
        sizes = self.cells["size"][cells]
        return Outlines(offsets_of(sizes), self._arrows[ranges(self.cells["first"][cells], sizes)])

    def with_hanging_nodes(self, outlines: Outlines) -> Outlines:
        offsets, arrows = outlines
        while (is_halved := self.edges["half"][arrows >> 1] >= 0).any():
            offsets = offsets_of(1 + is_halved)[offsets]
            arrows = self._halved(arrows, is_halved)
        return Outlines(offsets, arrows)

    def tails(self, arrows: Array) -> Array:
        """The vertices at which arrows start."""
        return np.where(arrows & 1, self.edges["end"][arrows >> 1], self.edges["start"][arrows >> 1])

    def polygons(self, outlines: Outlines) -> Mesh:
        """On all the forest's points, with no ids or tags."""
        return Mesh.untagged(self.points, outlines.offsets, self.tails(outlines.arrows))

    def arcs(self, cells: Array) -> Array:
        """For each cell, the longest chord in its outline as a share of its circle's radius, or 0."""
        offsets, arrows = self.outlines(cells)
        edges = self.edges[arrows >> 1]
        radii = np.append(self.roots.circles[:, 2], np.inf)[self._circles_of(edges)]
        chords = np.hypot(*(self.points[edges["end"]] - self.points[edges["start"]]).T)
        return np.maximum.reduceat(chords / radii, offsets[:-1])

    def crowded_leaves(self) -> Array:
        """Those with two or more hanging nodes on an edge, or with too many vertices in all."""
        leaves = np.flatnonzero(self.is_leaf & (self.cells["is_final"] == 0))
        offsets, arrows = self.outlines(leaves)
        half = self.edges["half"]
        is_quartered = (half >= 0) & ((half[half] >= 0) | (half[np.minimum(half + 1, len(half) - 1)] >= 0))
        quartered, halved = (np.diff(offsets_of(mask[arrows >> 1])[offsets]) for mask in (is_quartered, half >= 0))
        return leaves[(quartered > 0) | (np.diff(offsets) + halved > MAX_CELL_VERTICES)]

    def split(self, cells: Array) -> Array:
        """Give these leaves their children, and return those. A final cell stays whole."""
        cells = cells[self.cells["is_final"][cells] == 0]
        if not len(cells):
            return cells
        offsets, arrows = self.outlines(cells)
        vertices = self.points.take(self.tails(arrows), axis=0)
        rings = np.stack([vertices, self._middles(arrows >> 1)], axis=1).reshape(-1, 2)
        is_cut, centres = plan_cuts(rings, 2 * offsets)
        counts = np.diff(offsets_of(is_cut)[2 * offsets])
        if not counts.all():
            self.cells["is_final"][cells[counts == 0]] = True
            return self.split(cells)
        is_halved = is_cut[1::2]
        self.halve(np.unique(arrows[is_halved] >> 1))
        offsets = offsets_of(1 + is_halved)[offsets]
        arrows = self._halved(arrows, is_halved)
        # Each child takes the arrows from one cut to the next.
        cuts = np.flatnonzero(is_cut[np.column_stack([np.ones_like(is_halved), is_halved]).ravel()])
        family = np.repeat(np.arange(len(cells)), counts)
        firsts = offsets_of(counts)
        following = successors(firsts)
        around = np.diff(offsets)[family]
        taken = (cuts[following] - cuts) % around
        inherited = ranges(cuts - offsets[family], taken) % np.repeat(around, taken) + np.repeat(offsets[family], taken)

        # It closes by way of the centre, or in a cell that is cut in two, by the one diagonal.
        is_fan = np.isfinite(centres[:, 0])
        has_centre = is_fan[family]
        centre_vertices = len(self.points) + np.cumsum(is_fan) - 1
        self.points = np.concatenate([self.points, centres[is_fan]])
        has_spoke = has_centre | (cuts[following] < cuts)
        spokes = 2 * (len(self.edges) + np.cumsum(has_spoke) - 1)
        cut_vertices = self.tails(arrows[cuts])
        hubs = np.where(has_centre, centre_vertices[family], cut_vertices[following])
        added = records(_EDGE, start=hubs[has_spoke], end=cut_vertices[has_spoke], half=-1, side=-1)
        self.edges = _joined(self.edges, added)

        child_offsets = offsets_of(taken + 1 + has_centre)
        child_arrows = np.empty(child_offsets[-1], np.int64)
        child_arrows[ranges(child_offsets[:-1], taken)] = arrows[inherited]
        child_arrows[child_offsets[:-1] + taken] = spokes[following] + 1
        child_arrows[child_offsets[1:][has_spoke] - 1] = spokes[has_spoke]
        children = len(self.cells) + np.arange(len(cuts))
        self.cells["child"][cells] = children[firsts[:-1]]
        parents = self.cells.take(cells[family])
        outlines = Outlines(child_offsets, child_arrows)
        self._add_cells(outlines, parent=cells[family], root=parents["root"], depth=parents["depth"] + 1)
        return children

    def halve(self, edges: Array) -> None:
        """Of these distinct edges, those that are whole."""
        edges = edges[self.edges["half"][edges] < 0]
        middles = len(self.points) + np.arange(len(edges))
        self.points = np.concatenate([self.points, self._middles(edges)])
        halves = self.edges.take(np.repeat(edges, 2))
        halves["end"][::2] = middles
        halves["start"][1::2] = middles
        halves["code"] *= 2
        halves["code"][1::2] += 1
        self.edges["half"][edges] = len(self.edges) + 2 * np.arange(len(edges))
        self.edges = _joined(self.edges, halves)

    def halve_pieces(self, sides: Array, codes: Array) -> Array:
        """Halve these pieces of local root sides, as a neighbour has, and return the vertices at their middles."""
        edges = self.side_edges[sides]
        bits = np.searchsorted(1 << np.arange(63), codes, side="right") - 1  # still to follow, below the leading one
        while len(edges):
            self.halve(np.unique(edges))
            if not (is_above := bits > 0).any():
                break
            bits = bits - is_above
            edges = np.where(is_above, self.edges["half"][edges] + ((codes >> bits) & 1), edges)
        return self.middle_vertices(edges)

    def middle_vertices(self, edges: Array) -> Array:
        """Of halved edges."""
        return self.edges["end"][self.edges["half"][edges]]

    def _middles(self, edges: Array) -> Array:
        """The same to the last bit from either side. That of a chord lies on its circle."""
        chosen = self.edges.take(edges)
        middles = (self.points.take(chosen["start"], axis=0) + self.points.take(chosen["end"], axis=0)) / 2
        if len(self.roots.circles):
            numbers = self._circles_of(chosen)
            circles = self.roots.circles[numbers[numbers >= 0]]
            spokes = middles[numbers >= 0] - circles[:, :2]
            middles[numbers >= 0] = circles[:, :2] + spokes * (circles[:, 2] / np.hypot(*spokes.T))[:, None]
        return middles

    def _circles_of(self, edges: Array) -> Array:
        return np.where(edges["side"] < 0, -1, self.roots.origins.sides["circle"][edges["side"]])

    def _halved(self, arrows: Array, which: Array) -> Array:
        """With two arrows in the place of each that is chosen."""
        half = self.edges["half"][arrows >> 1].astype(np.int64)
        against = arrows & 1
        first = np.where(which, 2 * (half + against) + against, arrows)
        second = 2 * (half + 1 - against) + against
        return np.column_stack([first, second])[np.column_stack([np.ones_like(which), which])]

    def _add_cells(self, outlines: Outlines, **columns: Array | int) -> None:
        offsets, arrows = outlines
        polygons = self.polygons(outlines)
        areas, perimeters = areas_and_perimeters(polygons)
        added = records(_CELL, first=len(self._arrows) + offsets[:-1], size=np.diff(offsets), child=-1, **columns)
        added["width"] = np.sqrt(areas)
        x, y = np.abs(self.points.take(polygons.connectivity[offsets[:-1]], axis=0)).T
        noise = np.spacing(np.maximum(x, y) + perimeters)
        added["is_final"] = (added["depth"] >= MAX_DEPTH) | (2 * areas < _RESOLUTION * noise * perimeters)
        self.cells = _joined(self.cells, added)
        self._arrows = np.concatenate([self._arrows, arrows])


def _joined(first: Array, second: Array) -> Array:
    """NumPy would copy records field by field."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


@kernel
def _counts_before(parents: Array, counts: Array) -> tuple[Array, Array]:
    below = counts.copy()
    for cell in range(len(parents) - 1, -1, -1):
        if parents[cell] >= 0:
            below[parents[cell]] += below[cell]
    before = np.zeros_like(below)
    for cell in range(1, len(parents)):
        if parents[cell] == parents[cell - 1]:
            before[cell] = before[cell - 1] + below[cell - 1]
        else:
            before[cell] = before[parents[cell]] + counts[parents[cell]]
    return before, below


@kernel
def _pass_least_up(parents: Array, values: Array) -> None:
    for cell in range(len(parents) - 1, -1, -1):
        if parents[cell] >= 0:
            values[parents[cell]] = min(values[parents[cell]], values[cell])


@kernel
def _counterparts(parents: Array, children: Array, other_children: Array) -> Array:
    others = np.arange(len(parents))
    for cell, parent in enumerate(parents):
        if parent >= 0:
            first = other_children[others[parent]]
            others[cell] = others[parent] if first < 0 else first + cell - children[parent]
    return others
