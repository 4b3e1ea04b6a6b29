"""Voronoi cells by half-plane clipping, in exact integer arithmetic.

Seeds have whole-number coordinates and lie in a flat array of buckets, NaN where a bucket is vacant. A stencil lists
the offsets in that array at which a seed looks for neighbours. A wall acts as the seed's mirror image in it.

Relative to its seed, a cell is a table with one row for each corner: the neighbour (PX, PY) across the side that starts
there, the corner itself at (X, Y) / 2W, and REACH, the squared distance within which a seed could cut the corner off.
"""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel

# Neighbours must be nearer than this, which keeps the in-circle determinant (at most 3 HORIZON^4) within 64 bits.
HORIZON = 40_000
PX, PY, X, Y, W, REACH = range(6)


@kernel
def centroids(seeds: Array, chosen: Array, stencil: Array, width: int, height: int) -> Array:
    """The centroids of the chosen seeds' cells, rounded to whole numbers."""
    result = np.empty((len(chosen), 2))
    tables = np.empty((2, len(stencil) + 4, 6), np.int64)
    for cell, seed in enumerate(chosen):
        t, size = _clip(tables, seeds, seed, stencil, width, height)
        area = moment_x = moment_y = 0.0
        x = tables[t, size - 1, X] / tables[t, size - 1, W]
        y = tables[t, size - 1, Y] / tables[t, size - 1, W]
        for k in range(size):
            next_x = tables[t, k, X] / tables[t, k, W]
            next_y = tables[t, k, Y] / tables[t, k, W]
            cross = x * next_y - y * next_x
            area += cross
            moment_x += cross * (x + next_x)
            moment_y += cross * (y + next_y)
            x = next_x
            y = next_y
        result[cell, 0] = seeds[seed, 0] + np.rint(moment_x / (6 * area))
        result[cell, 1] = seeds[seed, 1] + np.rint(moment_y / (6 * area))
    return result


@kernel
def outlines(
    seeds: Array, chosen: Array, stencil: Array, width: int, height: int, ticks: tuple[int, int]
) -> tuple[Array, Array]:
    """The sizes and corners of the chosen seeds' cells, on a lattice of `ticks` steps from wall to wall.

    Every cell at a vertex rounds it alike, so corners that fall together merge without breaking conformity.
    """
    sizes = np.empty(len(chosen), np.int32)
    corners = np.empty((7 * len(chosen) + len(stencil) + 4, 2), np.int64)
    tables = np.empty((2, len(stencil) + 4, 6), np.int64)
    end = 0
    for cell, seed in enumerate(chosen):
        t, size = _clip(tables, seeds, seed, stencil, width, height)
        if end + size > len(corners):
            corners = np.concatenate((corners, corners))
        start = end
        last_i = -1
        last_j = -1
        for k in range(-1, size):
            row = k % size
            i = _tick(seeds[seed, 0], tables[t, row, X], 2 * tables[t, row, W], width, ticks[0])
            j = _tick(seeds[seed, 1], tables[t, row, Y], 2 * tables[t, row, W], height, ticks[1])
            if k >= 0 and (i != last_i or j != last_j):
                corners[end, 0] = i
                corners[end, 1] = j
                end += 1
            last_i = i
            last_j = j
        sizes[cell] = end - start
    return sizes, corners[:end]


@kernel
def _tick(origin: float, numerator: int, denominator: int, length: int, ticks: int) -> int:
    """Round origin + numerator / denominator in a way that depends on its exact value alone. Only walls give walls."""
    whole, rest = divmod(numerator, denominator)
    if rest == 0 and origin + whole == 0:
        return 0
    if origin + whole == length:
        return ticks
    return min(max(round((origin + whole + rest / denominator) / length * ticks), 1), ticks - 1)


@kernel
def _clip(tables: Array, seeds: Array, seed: int, stencil: Array, width: int, height: int) -> tuple[int, int]:
    """Build one cell, passing it between the two tables; return the table that it ends in, and its size."""
    x = seeds[seed, 0]
    y = seeds[seed, 1]
    left = -min(2 * int(x), HORIZON)
    right = min(2 * (width - int(x)), HORIZON)
    bottom = -min(2 * int(y), HORIZON)
    top = min(2 * (height - int(y)), HORIZON)
    tables[0, 0, PX], tables[0, 0, PY], tables[0, 0, X], tables[0, 0, Y] = 0, bottom, left, bottom
    tables[0, 1, PX], tables[0, 1, PY], tables[0, 1, X], tables[0, 1, Y] = right, 0, right, bottom
    tables[0, 2, PX], tables[0, 2, PY], tables[0, 2, X], tables[0, 2, Y] = 0, top, right, top
    tables[0, 3, PX], tables[0, 3, PY], tables[0, 3, X], tables[0, 3, Y] = left, 0, left, top
    t = 0
    size = 4
    reach = HORIZON**2
    for k in range(4):
        tables[0, k, W] = 1
        tables[0, k, REACH] = reach

    for offset in stencil:
        dx = seeds[seed + offset, 0] - x
        dy = seeds[seed + offset, 1] - y
        if not dx * dx + dy * dy < reach:
            continue
        px = int(dx)
        py = int(dy)
        square = px * px + py * py
        # Corners on the bisector go with those beyond it, so that cocircular seeds leave no side of zero length.
        lost = 0
        resume = 0
        deepest = 0
        before = tables[t, size - 1, X] * px + tables[t, size - 1, Y] * py - tables[t, size - 1, W] * square
        for k in range(size):
            depth = tables[t, k, X] * px + tables[t, k, Y] * py - tables[t, k, W] * square
            lost += depth >= 0
            resume += k * ((before >= 0) & (depth < 0))
            deepest = max(deepest, depth)
            before = depth
        if deepest == 0:
            continue

        kept = size - lost
        reach = 0
        for k in range(kept):
            row = resume + k - size * (resume + k >= size)
            for column in range(6):
                tables[1 - t, k, column] = tables[t, row, column]
            reach = max(reach, tables[t, row, REACH])
        row = resume - 1 + size * (resume == 0)
        tables[1 - t, kept, PX] = px
        tables[1 - t, kept, PY] = py
        tables[1 - t, kept + 1, PX], tables[1 - t, kept + 1, PY] = tables[t, row, PX], tables[t, row, PY]
        t = 1 - t
        size = kept + 2
        for k in range(kept, size):
            corner = _corner(tables[t, k - 1, PX], tables[t, k - 1, PY], tables[t, k, PX], tables[t, k, PY])
            tables[t, k, X], tables[t, k, Y], tables[t, k, W], tables[t, k, REACH] = corner
            reach = max(reach, corner[3])
    return t, size


@kernel
def _corner(px: int, py: int, qx: int, qy: int) -> tuple[int, int, int, int]:
    """X, Y, W and REACH where the bisectors of neighbours p and q meet."""
    p = px * px + py * py
    q = qx * qx + qy * qy
    x = p * qy - q * py
    y = q * px - p * qx
    w = px * qy - py * qx
    return x, y, w, min(int((float(x) ** 2 + float(y) ** 2) / float(w) ** 2) + 2, HORIZON**2)
