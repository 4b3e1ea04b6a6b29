"""The solution along a straight line."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.condition import TOLERANCE
from pvem.mesh.topology import twins
from pvem.output.plots.style import COLORS, symbol, title
from pvem.output.snapshot import Snapshot

_SNAP = 1e-3  # of a cell: a point that is a step off an edge takes the edge's own value
_ROUND_OFF = 1e-12  # of a cell: a step outside the mesh is outside
_MOST_NAMED = 16


class Profile(NamedTuple):
    """Where the solution jumps, a distance comes twice. Values are NaN outside the mesh."""

    snapshot: Snapshot
    distances: Array
    points: Array
    values: Array


def profile_of(snapshot: Snapshot, start: Array, end: Array, count: int) -> Profile:
    """At `count` even steps, wherever the line crosses an outline or an interface, and midway between those.

    So no layer, hole or kink is missed, however thin. Along a contact, the values are those on the left.
    """
    mesh = snapshot.mesh()
    function = snapshot.function()
    length = float(np.hypot(*(end - start)))
    tangent = (end - start) / length
    normal = np.array([-tangent[1], tangent[0]])
    step = 1e-9 * np.ptp(mesh.points, axis=0).max() + 1e-13 * np.abs([start, end]).max()  # just above round-off

    twin = twins(mesh)
    materials = np.repeat(mesh.cell_labels, mesh.sizes)
    sides = np.flatnonzero((twin < 0) | (materials != materials[twin]))
    ends = mesh.points[[mesh.connectivity[sides], mesh.side_ends()[sides]]] - start
    along = ends @ tangent
    aside = np.where(np.abs(ends @ normal) < step / 10, 0, ends @ normal)
    crossings = _crossings(along, aside, length, step)
    followed = along[:, (twin[sides] < 0) & (aside == 0).all(axis=0)].mean(axis=0)
    is_along_contact = len(_distinct(followed, step)) < len(followed)
    origin = start + is_along_contact * step / 10 * normal

    def at(distances: Array, reach: float, snap: float) -> Array:
        return function(origin + np.outer(distances, tangent), reach, snap)

    others = np.append(np.linspace(0, length, count), (crossings[1:] + crossings[:-1]) / 2)
    others = _distinct(others, step)
    others = others[np.searchsorted(crossings, others - step) == np.searchsorted(crossings, others + step)]
    before = at(crossings - step, _ROUND_OFF, _SNAP)
    after = at(crossings + step, _ROUND_OFF, _SNAP)
    jumps = np.abs(after - before) > 1e-5 * np.ptp(function.at_vertices) + 1e-12 * np.abs(after)
    arriving = jumps & (crossings > 0)
    leaving = jumps & (crossings < length)
    others = np.append(others, crossings[~jumps])
    distances = np.concatenate([others, crossings[arriving], crossings[leaving]])
    values = np.concatenate([at(others, TOLERANCE, is_along_contact * 1e-6), before[arriving], after[leaving]])
    order = np.argsort(distances, kind="stable")
    shares = distances[order, None] / length
    return Profile(snapshot, distances[order], start + shares * (end - start), values[order])


def _crossings(along: Array, aside: Array, length: float, step: float) -> Array:
    """The distances at which sides meet the line, from the coordinates of their ends, each of shape (2, sides)."""
    meets = np.sign(aside[0]) != np.sign(aside[1])
    share = aside[0, meets] / (aside[0, meets] - aside[1, meets])
    distances = along[0, meets] + share * (along[1, meets] - along[0, meets])
    distances[np.abs(distances) < step] = 0
    distances[np.abs(distances - length) < step] = length
    return _distinct(distances[(distances >= 0) & (distances <= length)], step)


def _distinct(distances: Array, step: float) -> Array:
    distances = np.sort(distances)
    return distances[np.diff(distances, prepend=-np.inf) > step]


def as_csv(profiles: Sequence[Profile]) -> str:
    """A steady state has no time, and a point outside the mesh has the value nan."""
    lines = [f"time,distance,x,y,{profiles[0].snapshot.field}"]
    for profile in profiles:
        time = "nan" if profile.snapshot.time is None else repr(profile.snapshot.time)
        rows = np.column_stack([profile.distances, profile.points, profile.values]).tolist()
        lines += [",".join([time, *map(repr, row)]) for row in rows]
    return "\n".join(lines) + "\n"


def draw_profiles(axes: Any, profiles: Sequence[Profile]) -> None:
    """Against x or y if only that one changes."""
    from matplotlib import colormaps

    start, end = profiles[0].points[[0, -1]]
    (changing,) = np.nonzero(start != end)
    few = len(profiles) < len(COLORS)
    colors = COLORS if few else colormaps["viridis"](np.linspace(0, 0.9, len(profiles)))
    named = np.linspace(0, len(profiles) - 1, _MOST_NAMED).round()
    for index, (profile, color) in enumerate(zip(profiles, colors)):
        places = profile.points[:, changing[0]] if len(changing) == 1 else profile.distances
        axes.plot(places, profile.values, color=color, label=title(profile.snapshot.time) if index in named else None)
    axes.set(xlim=(places[0], places[-1]), ylabel=symbol(profiles[0].snapshot.field))
    if len(changing) == 1:
        axes.set_xlabel(f"${'xy'[changing[0]]}$, at ${'yx'[changing[0]]}$ = {start[1 - changing[0]]:.6g}")
    else:
        axes.set_xlabel("distance from ({:.6g}, {:.6g}) towards ({:.6g}, {:.6g})".format(*start, *end))
    axes.grid()
    if len(profiles) == 1:
        axes.set_title(title(profiles[0].snapshot.time))
    else:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)
