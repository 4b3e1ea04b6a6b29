"""What the data of a case ask of the mesh, ahead of the solution. Every method is collective."""

from collections.abc import Iterable

import numpy as np

from pvem.adapt.mesh import AdaptedMesh
from pvem.adapt.scouting import Datum, scout
from pvem.base.arrays import Array
from pvem.case.schedule import JUMP_ULPS
from pvem.equation.discrete_case import DiscreteCase
from pvem.formula.calculus import separate
from pvem.formula.expression import parts_free_of_fields
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval
from pvem.mesh.refine.forest import Forest
from pvem.parallel.collective import global_max
from pvem.parallel.forest import balance, leaf_count
from pvem.parallel.remote import RemoteRows
from pvem.space.space import Space

_SHARE = 0.02  # of a datum's variation, that one cell may have at order 1: a Gaussian gets cells of half its radius
_SHARE_ON_EDGES = 0.1
_MOST_TIMES = 24  # at which a moving datum is looked at in one interval
_STEPS = 4  # of those that resolve the data in time, from one look to the next
_REACH = 3  # intervals: how far ahead a new mesh sees

# A formula, and the field and boundary entry along which it acts, or None if it acts in the cells.
_Acting = tuple[Formula, tuple[int, int] | None]


class LookAhead:
    """It is built from the case on its coarsest `mesh`."""

    def __init__(self, coarsest: DiscreteCase, mesh: AdaptedMesh) -> None:
        case = coarsest.case
        spaces = coarsest.spaces
        space = spaces[0]
        assert case.settings.adapt is not None
        self._comm = space.comm
        self._settings = case.settings.adapt
        self._end = case.settings.time.duration
        self._timeline = coarsest.timeline
        self._labels = space.label_ranges
        self._order = space.order
        self._initial = _in_space([physics.initial for physics in case.fields] if self._end else [])
        self._still: list[_Acting] = []
        self._moving: list[_Acting] = []
        formulas: list[_Acting] = []
        for field, physics in enumerate(each.physics for each in coarsest.fields):
            formulas.append((physics.source, None))
            for index, boundary in enumerate(physics.boundaries):
                formulas += [(formula, (field, index)) for formula in boundary.formulas]
        for formula, entry in formulas:
            for part in parts_free_of_fields(formula.node):
                products, rest = separate(part)
                self._still += [(each, entry) for each in _in_space(map(formula.derived, products.values()))]
                unseparated = self._moving if self._end else self._still
                unseparated += [(each, entry) for each in _in_space([formula.derived(rest)])]
        self._entries = np.column_stack([_entries_of_sides(each, mesh) for each in spaces])
        self._still_shape = self._grown(Forest(mesh.forest.roots), self._still, np.zeros(2), 1).shape()
        self._roots = mesh.forest.roots

    def horizon(self, time: float) -> float:
        """The latest end for an interval from this time."""
        return self._times(time, self._end, _MOST_TIMES // _REACH)[-1] if self._moving else self._end

    def forest_for_start(self, mesh: AdaptedMesh) -> Forest | None:
        """A balanced one that sees the initial state and the data that stay in place, unless `mesh` does."""
        forest = self._grown(self._with_still_data(mesh), [(each, None) for each in self._initial], np.zeros(2), 1)
        balance(self._comm, forest)
        return forest if mesh.cell_count < leaf_count(self._comm, forest) <= self._settings.max_cells else None

    def forest_for(self, mesh: AdaptedMesh, start: float, stop: float) -> Forest:
        """On the roots of `mesh`, one that sees the data in this interval and some way beyond. It is not balanced."""
        times = self._times(start, min(start + _REACH * (stop - start), self._end), _MOST_TIMES)
        return self._grown(self._with_still_data(mesh), self._moving, times, 1)

    def is_seen_by(self, mesh: AdaptedMesh, start: float, stop: float) -> bool:
        """Whether the mesh sees the moving data in this interval, if less well than a new one would."""
        if not self._moving:
            return True
        forest = self._grown(Forest(mesh.forest.roots), self._moving, self._times(start, stop, _MOST_TIMES), 2)
        is_missed = ~forest.is_leaf & mesh.forest.is_leaf[forest.counterparts(mesh.forest)]
        return not global_max(self._comm, bool(is_missed.any()))

    def _with_still_data(self, mesh: AdaptedMesh) -> Forest:
        forest = Forest(mesh.forest.roots)
        if global_max(self._comm, forest.roots is not self._roots):
            self._roots = forest.roots
            self._still_shape = self._grown(Forest(forest.roots), self._still, np.zeros(2), 1).shape()
        forest.grow_to(self._still_shape)
        return forest

    def _grown(self, forest: Forest, formulas: list[_Acting], times: Array, lenience: float) -> Forest:
        roots = forest.roots
        entries = self._entries[:0]
        if any(entry for _, entry in formulas):
            sides = roots.first_side + np.arange(len(roots.sides))
            entries = RemoteRows(self._comm, len(self._entries), sides).get(self._entries)
        hair = JUMP_ULPS * np.spacing(times[1:])  # keeps the jumps out
        spans = Interval(times[:-1] + hair, np.maximum(times[1:] - hair, times[:-1] + hair))
        for formula, entry in formulas:
            datum = Datum(formula, spans, entries[:, entry[0]] == entry[1] if entry else None)
            share = lenience * self._order**0.5 * (_SHARE_ON_EDGES if entry else _SHARE)
            scout(self._comm, forest, datum, self._labels, share, self._settings.max_levels)
        return forest

    def _times(self, start: float, stop: float, most: int) -> Array:
        """From `start` towards `stop`, in steps that resolve the data."""
        jumps = self._timeline.jumps
        times = [start]
        while times[-1] < stop and len(times) <= most:
            time = times[-1]
            step = min(_STEPS * self._timeline.longest_step(time), (stop - start) / 2)
            times.append(min(time + step, stop, *jumps[np.searchsorted(jumps, time, "right") :][:1]))
        return np.array(times if len(times) > 1 else 2 * times)


def _in_space(formulas: Iterable[Formula]) -> list[Formula]:
    """Those that vary with position, and that interval arithmetic can bound."""
    known = {"t", "x", "y", "nx", "ny", "material", "cell"}
    return [each for each in formulas if each.uses("x", "y") and each.node.variables <= known and not each.has_callable]


def _entries_of_sides(space: Space, mesh: AdaptedMesh) -> Array:
    """The boundary entry of each side in this rank's run of the coarsest mesh, or -1."""
    sides = mesh.rows.members(mesh.leaves["size"])
    entries = np.full(len(space.subdomain.mesh.connectivity), -1.0)
    entries[space.edges.sides] = space.edge_entries
    return -sides.least(-entries).astype(np.int32)
