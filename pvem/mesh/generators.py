"""Meshes of a rectangle or of shapes in it, built one share at a time and the same however they are shared out."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, suggest
from pvem.case.schema import ShapeSection
from pvem.mesh.polygons import WALL_TAGS, Mesh
from pvem.mesh.voronoi.blocks import Blocks

DEFAULT_SMOOTHING = 20
MAX_CELLS = 2**40

_EXAMPLES = {"voronoi": "voronoi:1000", "quad": "quad:32x16", "distorted": "distorted:32x16", "q8": "q8:32x16"}
_RESOLUTION = 1000  # the least width of a cell, in units of its coordinates' last place
_INTERFACE = re.compile(r"\s*([xy])\s*==?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*", re.ASCII)


def is_generator(source: str) -> bool:
    """Whether a mesh source is meant as a generator, even a misspelt one, rather than as a file."""
    name, colon, size = (text.strip() for text in source.lower().partition(":"))
    if re.search(r"[/\\]|\.[a-z]", size):  # a folder or an extension
        return False
    if name in _EXAMPLES and colon:
        return True
    return (name in _EXAMPLES or bool(colon and re.fullmatch(r"[\w-]+", name))) and not os.path.isfile(source)


def count_cells(source: str) -> int:
    return math.prod(_parse(source)[1])


def generate(
    source: str,
    *,
    box: Sequence[float] | None = None,
    amplitude: float = 0.1,
    seed: int = 0,
    smoothing: int = DEFAULT_SMOOTHING,
    interfaces: Sequence[str] = (),
    shape: Sequence[ShapeSection] = (),
    part: int = 0,
    parts: int = 1,
    notify: Callable[[str], None] = lambda line: None,
) -> Mesh:
    """Share `part` of `parts` of a mesh of `box = (xmin, xmax, ymin, ymax)`, its sides tagged left, right, bottom, top.

    `amplitude` is for `distorted`. `seed`, `smoothing` (Lloyd iterations) and `interfaces` (lines such as "x = 0.5"
    that no cell crosses) are for `voronoi`. A cell that folds is refused only by the share that holds it.

    The entries of `shape` are cut into `voronoi` or `quad`. The box is by default the one around them, or without them
    the unit square. Part 0 tells `notify` of shapes that leave no trace.
    """
    if not 0 <= part < parts:
        raise ValueError(f"there is no part {part} of {parts}")
    name, counts = _parse(source)
    if shape:
        if name not in ("voronoi", "quad"):
            raise InputError(f"mesh.shape cannot be cut into {name}; use voronoi or quad")
        if interfaces:
            raise InputError("mesh.interfaces cannot stand beside mesh.shape; draw each layer as a rectangle")
        # Shapely takes a while to load.
        from pvem.mesh.shapes.shape import box_around, read_shapes
        from pvem.mesh.shapes.share import shaped_share

        shapes = read_shapes(shape)
        box = box_around(shapes) if box is None else box
    walls = _walls((0, 1, 0, 1) if box is None else box)

    def grid(tile: Array) -> Mesh:
        mesh = _grid(counts, tile, steps=2 if name == "q8" else 1)
        unit = _distorted(mesh, amplitude, source) if name == "distorted" else mesh.points
        return replace(mesh, points=np.column_stack([np.interp(unit[:, axis], (0, 1), walls[axis]) for axis in (0, 1)]))

    background: Callable[[Array], Mesh] = grid
    if name == "voronoi":
        if smoothing < 0:
            raise InputError(f"mesh.smoothing is {smoothing}; give a number of Lloyd iterations, 0 or more")
        blocks = Blocks.between(_lines(walls, interfaces), counts[0], seed, smoothing)
        background = blocks.mesh
        counts = list(blocks.shape)
    _check_resolution(walls, counts)
    tile = _tile(counts, part, parts)
    if shape:
        warn = notify if part == 0 else lambda line: None
        return shaped_share(shapes, name, background, walls, np.array(counts), tile, warn)
    return _tagged(background(tile), walls)


def _parse(source: str) -> tuple[str, list[int]]:
    name, _, size = (text.strip() for text in source.lower().partition(":"))
    if name not in _EXAMPLES:
        raise InputError(f"mesh '{source}': there is no generator '{name}'; {suggest(name, _EXAMPLES)}")
    match = re.fullmatch(r"(\d{1,30})" if name == "voronoi" else r"(\d{1,30}) *x *(\d{1,30})", size, re.ASCII)
    counts = [int(count) for count in match.groups()] if match else [0]
    if 0 in counts:
        raise InputError(f"mesh '{source}': count the cells in whole numbers from 1 up, as in {_EXAMPLES[name]}")
    if math.prod(counts) > MAX_CELLS:
        raise InputError(f"mesh '{source}' has too many cells; ask for at most {MAX_CELLS:,}")
    return name, counts


def _walls(box: Sequence[float]) -> Array:
    """The box as [[xmin, xmax], [ymin, ymax]]."""
    if len(box) != 4 or not (0 < box[1] - box[0] < math.inf and 0 < box[3] - box[2] < math.inf):
        raise InputError(f"mesh.box is {list(box)}; give finite [xmin, xmax, ymin, ymax], each min below its max")
    return np.array(box, np.float64).reshape(2, 2)


def _check_resolution(walls: Array, shape: Sequence[int]) -> None:
    if (np.diff(walls).ravel() / shape < _RESOLUTION * np.spacing(np.abs(walls).max(axis=1))).any():
        raise InputError(
            f"mesh.box {walls.ravel().tolist()} is too small for its distance from the origin: "
            "its cells would be lost in round-off; move it nearer, or ask for fewer cells"
        )


def _lines(walls: Array, interfaces: Sequence[str]) -> tuple[Array, Array]:
    """The x and the y coordinates of all walls and interfaces, sorted."""
    lines = dict(zip("xy", walls.tolist()))
    for text in interfaces:
        if not (match := _INTERFACE.fullmatch(text)):
            raise InputError(f"mesh.interfaces: cannot use '{text}'; write a line as 'x = 0.5' or 'y = 0.25'")
        axis = match[1]
        value = float(match[2])
        low, high = lines[axis][:2]
        gap = min(abs(value - line) for line in lines[axis])
        if gap <= _RESOLUTION * math.ulp(max(abs(low), abs(high))):
            continue  # a wall, or the same interface again
        if not low < value < high:
            raise InputError(f"mesh.interfaces: '{text}' misses the box; keep {axis} between {low} and {high}")
        lines[axis].append(value)
    return np.sort(lines["x"]), np.sort(lines["y"])


def _tile(shape: Sequence[int], part: int, parts: int) -> Array:
    """One of `parts` equal, compact tiles of a grid of cells, as fractions [[left, right], [bottom, top]] of it."""
    tile = np.array([[0.0, 1.0], [0.0, 1.0]])
    while parts > 1:
        axis = np.argmax(np.diff(tile).ravel() * shape)
        lower = parts // 2
        cut = tile[axis, 0] + (tile[axis, 1] - tile[axis, 0]) * lower / parts
        if part < lower:
            tile[axis, 1] = cut
            parts = lower
        else:
            tile[axis, 0] = cut
            part = part - lower
            parts = parts - lower
    return tile


def _grid(shape: Sequence[int], tile: Array, steps: int) -> Mesh:
    """A tile of a grid of rectangles on the unit square, with `steps` edges along each side of a rectangle."""
    nx, ny = shape
    (left, right), (bottom, top) = np.rint(tile * [[nx], [ny]]).astype(np.int64)
    if left == right or bottom == top:
        return Mesh.empty()
    i, j = np.meshgrid(np.arange(left * steps, right * steps + 1), np.arange(bottom * steps, top * steps + 1))
    used = (i % steps == 0) | (j % steps == 0)
    index = (np.cumsum(used, dtype=np.int32) - 1).reshape(used.shape)
    up = range(steps)
    down = range(steps, 0, -1)
    outline = [(k, 0) for k in up] + [(steps, k) for k in up] + [(k, steps) for k in down] + [(0, k) for k in down]
    corners = np.stack([index[dj::steps, di::steps][: top - bottom, : right - left] for di, dj in outline], axis=-1)
    i = i[used]
    j = j[used]
    points = np.column_stack([i / (nx * steps), j / (ny * steps)])
    mesh = Mesh.untagged(points, np.arange(0, corners.size + 1, len(outline)), corners.ravel())
    cell_ids = np.arange(bottom, top)[:, None] * nx + np.arange(left, right)
    return replace(mesh, vertex_ids=j * (nx * steps + 1) + i, cell_ids=cell_ids.ravel())


def _distorted(mesh: Mesh, amplitude: float, source: str) -> Array:
    """The points of a grid on the unit square, moved along both axes by `amplitude sin(2 pi x) sin(2 pi y)`."""
    folds = InputError(f"mesh.amplitude {amplitude} folds the cells of {source}; use a smaller one, such as 0.1")
    if not abs(amplitude) < 1 / (2 * math.pi):  # beyond this the map itself folds
        raise folds
    points = mesh.points + amplitude * np.sin(2 * np.pi * (mesh.points % 1)).prod(axis=1, keepdims=True)
    # Just below that limit, a long thin cell can still cross itself: it then turns right at two corners.
    corners = mesh.connectivity.reshape(-1, 4)
    right_turns = np.zeros(mesh.cell_count, np.int8)
    for k in range(4):
        a, b = (points[corners[:, end]] - points[corners[:, end - 1]] for end in (k - 1, k))
        right_turns += a[:, 0] * b[:, 1] <= a[:, 1] * b[:, 0]
    if (right_turns > 1).any():
        raise folds
    return points


def _tagged(mesh: Mesh, walls: Array) -> Mesh:
    labels = np.zeros_like(mesh.connectivity)
    ends = mesh.side_ends()
    for label, wall in enumerate(walls.ravel()):
        on_wall = mesh.points[:, label // 2] == wall
        labels[on_wall[mesh.connectivity] & on_wall[ends]] = label + 1
    return replace(mesh, side_labels=labels, side_tags=WALL_TAGS)
