"""What the data of a case ask of the mesh, ahead of the solution. Every method is collective."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pvem.adapt.errors import extremes_of
from pvem.adapt.mesh import AdaptedMesh
from pvem.adapt.scouting import Datum, scout
from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.schedule import JUMP_ULPS
from pvem.equation.discrete_case import DiscreteCase
from pvem.formula.calculus import separate
from pvem.formula.expression import apply, number, parts_free_of_fields, substitute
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


class _Acting(NamedTuple):
    formula: Formula
    entry: tuple[int, int] | None = None  # the field and boundary entry along which it acts; else it acts in the cells
    is_read_at_points: bool = False  # this and the slack are as in `Datum`
    slack: float = np.inf


class LookAhead:
    """It is built from the case on its coarsest `mesh`."""

    def __init__(self, coarsest: DiscreteCase, mesh: AdaptedMesh, warn: Warn) -> None:
        case = coarsest.case
        spaces = coarsest.spaces
        space = spaces[0]
        assert case.settings.adapt is not None
        self._comm = space.comm
        self._warn = warn
        self._settings = case.settings.adapt
        self._end = case.settings.time.duration
        self._timeline = coarsest.timeline
        self._labels = space.label_ranges
        self._order = space.order
        self._initial = [_Acting(each.initial) for each in case.fields if self._end and _can_be_scouted(each.initial)]
        self._still: list[_Acting] = []
        self._moving: list[_Acting] = []
        for acting in _data_of(coarsest, self._settings.tolerance):
            for part in parts_free_of_fields(acting.formula.node):
                products, rest = separate(part)
                for node in (*products.values(), rest):
                    known = self._moving if self._end and node is rest else self._still
                    found = acting._replace(formula=acting.formula.derived(node))
                    is_new = not any(each.formula.node is node and each[1:] == found[1:] for each in known)
                    if is_new and _can_be_scouted(found.formula):
                        known.append(found)
        self._entries = np.column_stack([_entries_of_sides(each, mesh) for each in spaces])
        self._still_shape = self._grown(Forest(mesh.forest.roots), self._still, np.zeros(2), 1).shape()
        self._roots = mesh.forest.roots

    def horizon(self, time: float) -> float:
        """The latest end for an interval from this time."""
        return self._times(time, self._end, _MOST_TIMES // _REACH)[-1] if self._moving else self._end

    def forest_for_start(self, mesh: AdaptedMesh) -> Forest | None:
        """A balanced one that sees the initial state and the data that stay in place, unless `mesh` does."""
        forest = self._grown(self._with_still_data(mesh), self._initial, np.zeros(2), 1)
        balance(self._comm, forest)
        count = leaf_count(self._comm, forest)
        if count <= self._settings.max_cells:
            return forest if count > mesh.cell_count else None
        self._warn(
            f"the narrow features of the data need {count:,} cells, so the run may miss them and its estimated error "
            f"be too low; raise adapt.max_cells, which is {self._settings.max_cells:,}"
        )
        return None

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
        if any(acting.entry for acting in formulas):
            numbers = roots.first_side + np.arange(len(roots.sides))
            entries = RemoteRows(self._comm, len(self._entries), numbers).get(self._entries)
        hair = JUMP_ULPS * np.spacing(times[1:])  # keeps the jumps out
        spans = Interval(times[:-1] + hair, np.maximum(times[1:] - hair, times[:-1] + hair))
        for formula, entry, is_read_at_points, slack in formulas:
            sides = entries[:, entry[0]] == entry[1] if entry else None
            # A range over a span of time, or over a caller's array, does not shrink with the cell.
            is_narrowing = formula.node.variables <= {"x", "y"}
            datum = Datum(formula, spans, sides, is_read_at_points, slack if is_narrowing else np.inf)
            share = lenience * self._order**0.5 * (_SHARE_ON_EDGES if entry else _SHARE)
            if scout(self._comm, forest, datum, self._labels, share, self._settings):
                self._warn(
                    f"{formula.key} varies too fast for the finest mesh, so the estimated error may be too low; "
                    f"raise adapt.max_levels, which is {self._settings.max_levels}, or adapt.max_cells"
                )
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


def _data_of(discrete: DiscreteCase, tolerance: float) -> Iterator[_Acting]:
    """Yield the formulas whose parts that are free of the fields may have narrow features."""
    low, high = extremes_of(discrete.spaces, discrete.initial).T
    typical = low + 0.618 * (high - low)  # at no round value, where a law might vanish
    # The estimate does not see the power that interpolating a reaction loses, which goes as slack^(k + 1).
    slack_of_reaction = 2 * tolerance ** (1 / (discrete.space.order + 1))
    for space, physics in ((each.space, each.physics) for each in discrete.fields):
        yield _Acting(physics.source)
        for index, boundary in enumerate(physics.boundaries):
            yield from (_Acting(formula, (space.field, index)) for formula in boundary.formulas)
        # A feature whose place or width depends on a field shows only once that has a value.
        frozen = {name: number(typical[index] or 1) for name, index in space.fields_by_variable.items()}
        reaction = physics.reaction
        by_material = (substitute(reaction.node, {"material": number(each)}) for each in range(len(physics.materials)))
        laws = [(reaction.derived(node), slack_of_reaction) for node in by_material]
        laws += [(law, np.inf) for material in physics.materials for law in (*material.conductivity, material.capacity)]
        for law, slack in laws:
            for node in (law.node, substitute(law.node, frozen)):
                yield _Acting(law.derived(node), is_read_at_points=True, slack=slack)
        # A barrier is a small dip in K, but a deep one in its logarithm.
        for material in physics.materials:
            for entry in (material.conductivity.xx, material.conductivity.yy):
                if entry.uses("x", "y") and not entry.uses("t"):
                    yield _Acting(entry.derived(apply("log", substitute(entry.node, frozen))), is_read_at_points=True)


def _can_be_scouted(formula: Formula) -> bool:
    """Tell whether it varies with position, and interval arithmetic can bound it."""
    known = {"t", "x", "y", "nx", "ny", "material", "cell"}
    return formula.uses("x", "y") and formula.node.variables <= known and not formula.has_callable


def _entries_of_sides(space: Space, mesh: AdaptedMesh) -> Array:
    """The boundary entry of each side in this rank's run of the coarsest mesh, or -1."""
    sides = mesh.rows.members(mesh.leaves["size"])
    entries = np.full(len(space.subdomain.mesh.connectivity), -1.0)
    entries[space.edges.sides] = space.edge_entries
    return -sides.least(-entries).astype(np.int32)
