"""A Voronoi mesh as a grid of rectangular blocks, meshed apart and stitched along the interfaces between them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from pvem.base.arrays import Array, group_of, offsets_of, ranges, scramble
from pvem.base.errors import InputError
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh
from pvem.mesh.voronoi.lattice import Lattice
from pvem.mesh.voronoi.strata import Strata, Window

Place = tuple[int, int]


@dataclass(frozen=True)
class Blocks:
    """The block at `place = (i, j)` lies between lines i and i + 1 along x, and lines j and j + 1 along y."""

    lattice: Lattice
    strata: dict[Place, Strata]
    first_cell: dict[Place, int]

    @classmethod
    def between(cls, lines: tuple[Array, Array], cells: int, seed: int, smoothing: int) -> "Blocks":
        """Share out `cells` cells among the blocks that these x and y coordinates bound."""
        widths, heights = _proportions(lines)
        shape = len(widths), len(heights)
        if cells < shape[0] * shape[1]:
            raise InputError(
                f"the interfaces cut the box into {shape[0] * shape[1]} parts, too many for voronoi:{cells}; "
                "ask for at least one cell for each"
            )
        # A layer thinner than a cell is still a whole cell thick.
        spacing = np.sqrt(widths.sum() * heights.sum() / cells)
        wanted = np.outer(np.maximum(widths, spacing), np.maximum(heights, spacing)).ravel()
        spare = np.rint(np.append(0, np.cumsum(wanted)) / wanted.sum() * (cells - len(wanted))).astype(np.int64)
        firsts = (spare + np.arange(len(spare))).tolist()
        stream = int(scramble(np.array([seed % 2**64], np.uint64))[0]) // 2
        places = list(product(range(shape[0]), range(shape[1])))
        strata = {
            (i, j): Strata.fitting(stop - first, widths[i] / heights[j], stream + first, smoothing)
            for (i, j), first, stop in zip(places, firsts, firsts[1:])
        }
        buckets = np.array([(block.columns, block.rows) for block in strata.values()]).reshape(*shape, 2)
        lattice = Lattice.through(lines, buckets[..., 0].max(axis=1), buckets[..., 1].max(axis=0))
        return cls(lattice, strata, dict(zip(places, firsts)))

    @property
    def shape(self) -> tuple[int, int]:
        """About how many cells lie along x and along y."""
        columns, rows = (int(ticks[-1]) // self.lattice.band for ticks in self.lattice.ticks)
        return columns, rows

    def mesh(self, tile: Array) -> Mesh:
        """The cells sown in a tile, given as fractions [[left, right], [bottom, top]] of the lattice."""
        pieces = [self._piece(place, window) for place, window in self._windows(tile)]
        if not pieces:
            return Mesh.empty()
        cell_ids, sizes, corner_ids = map(np.concatenate, zip(*pieces))
        del pieces
        if sizes.max(initial=0) > MAX_CELL_VERTICES:
            raise InputError(f"a cell beside an interface has over {MAX_CELL_VERTICES} vertices; ask for more cells")
        vertex_ids, connectivity = np.unique(corner_ids, return_inverse=True)
        labels = np.zeros(len(sizes), np.int32), np.zeros(len(connectivity), np.int32)
        return Mesh(self.lattice.points(vertex_ids), offsets_of(sizes), connectivity, vertex_ids, cell_ids, *labels)

    def _extent(self, place: Place) -> Array:
        """The lattice positions [[left, right], [bottom, top]] of a block's walls."""
        return np.array([ticks[index : index + 2] for ticks, index in zip(self.lattice.ticks, place)])

    def _windows(self, tile: Array) -> Iterator[tuple[Place, Window]]:
        bounds = tile * [ticks[-1:] for ticks in self.lattice.ticks]
        for place, strata in self.strata.items():
            extent = self._extent(place)
            fractions = np.clip((bounds - extent[:, :1]) / np.diff(extent), 0, 1)
            spans = np.rint(fractions * [[strata.columns], [strata.rows]]).astype(np.int64)
            window = Window(range(*spans[0]), range(*spans[1]))
            if window.columns and window.rows:
                yield place, window

    def _tessellate(self, place: Place, window: Window) -> tuple[Array, Array, Array]:
        (left, right), (bottom, top) = self._extent(place).tolist()
        numbers, sizes, corners = self.strata[place].tessellate(window, (right - left, top - bottom))
        corners += (left, bottom)
        return numbers + self.first_cell[place], sizes, corners

    def _piece(self, place: Place, window: Window) -> tuple[Array, Array, Array]:
        """The ids, sizes and corner ids of a window's cells, with the vertices that other blocks put on their sides."""
        cell_ids, sizes, corners = self._tessellate(place, window)
        for axis, end in product((0, 1), (0, 1)):
            step = 2 * end - 1
            other = (place[0], place[1] + step) if axis else (place[0] + step, place[1])
            if other not in self.strata:
                continue
            wall = self._extent(place)[axis, end]
            touching = corners[corners[:, axis] == wall, 1 - axis]
            if len(touching):
                trace = self._trace(other, axis, 1 - end, touching.min(), touching.max())
                sizes, corners = _stitch(sizes, corners, axis, wall, trace)
        return cell_ids, sizes, self.lattice.ids(corners)

    def _trace(self, place: Place, axis: int, end: int, start: int, stop: int) -> Array:
        """Where a block has vertices along one of its walls, sorted; complete from position `start` to `stop`."""
        strata = self.strata[place]
        extent = self._extent(place)
        low, high = extent[1 - axis]
        across = strata.around(axis, end, end)
        along = strata.around(1 - axis, (start - low) / (high - low), (stop - low) / (high - low))
        _, _, corners = self._tessellate(place, Window(along, across) if axis else Window(across, along))
        return np.unique(corners[corners[:, axis] == extent[axis, end], 1 - axis])


def _proportions(lines: tuple[Array, Array]) -> list[Array]:
    """The blocks' widths and heights relative to the box's width, rounded so that moving the box changes neither."""
    width = lines[0][-1] - lines[0][0]
    # Rounding the logarithm keeps ratios that people choose, decimal or binary, away from ties.
    return [np.array([2 ** (round(math.log2(gap / width) * 4096) / 4096) for gap in np.diff(axis)]) for axis in lines]


def _stitch(sizes: Array, corners: Array, axis: int, wall: int, trace: Array) -> tuple[Array, Array]:
    """Add the positions in `trace` as corners to the sides that lie where coordinate `axis` equals `wall`."""
    offsets = offsets_of(sizes)
    sides = np.flatnonzero(corners[:, axis] == wall)
    cells = group_of(offsets, sides)
    ends = np.where(sides + 1 == offsets[cells + 1], offsets[cells], sides + 1)
    start = corners[sides, 1 - axis]
    stop = corners[ends, 1 - axis]
    first = np.searchsorted(trace, np.minimum(start, stop), side="right")
    last = np.searchsorted(trace, np.maximum(start, stop), side="left") - 1
    counts = np.where(corners[ends, axis] == wall, last + 1 - first, 0)
    # Counting up from -last and dropping the sign counts down.
    picks = np.abs(ranges(np.where(start < stop, first, -last), counts))
    added = np.full((len(picks), 2), wall)
    added[:, 1 - axis] = trace[picks]
    np.add.at(sizes, cells, counts)
    return sizes, np.insert(corners, np.repeat(sides + 1, counts), added, axis=0)
