"""Where each boundary entry acts. A Dirichlet entry takes whole edges, and any other just the part that it selects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.physics import Boundary, Selector
from pvem.formula.crossings import crossings
from pvem.parallel.collective import global_sum, together
from pvem.parallel.distribute import Subdomain
from pvem.space.domain.selection import candidate_edges, edge_places, last_match, matching_edges
from pvem.space.edges import Edges

_MISFIT = 0.1  # the share of its length by which whole edges may miss a Dirichlet entry without a warning
_SAME_PLACE = 1e-8  # of an edge


class Stretches(NamedTuple):
    """These are edges or parts of edges. One edge may have several."""

    edges: Array  # (stretches,): indices into the domain's edges
    spans: Array  # (stretches, 2): the positions from 0 to 1 between which each lies

    @classmethod
    def whole(cls, edges: Array) -> "Stretches":
        return cls(edges, np.tile([0.0, 1.0], (len(edges), 1)))

    @property
    def shares(self) -> Array:
        return self.spans[:, 1] - self.spans[:, 0]

    def take(self, which: Array) -> "Stretches":
        return Stretches(self.edges[which], self.spans[which])


class Boundaries(NamedTuple):
    """This tells where the boundary entries of one field act."""

    stretches: list[Stretches]  # for each entry
    at_middles: Array  # the last entry that selects the middle of each edge, or -1; checkpoints know the case by this


def choose_boundaries(
    subdomain: Subdomain, edges: Edges, is_outer: Array, on_axis: Array, entries: Sequence[Boundary], warn: Warn
) -> Boundaries:
    """Give each place to the last entry that selects it. Only a tag can select an inner edge. Collective."""
    comm = subdomain.comm
    selectors = [entry.selector for entry in entries]
    matches = matching_edges(subdomain, edges, selectors, is_outer)
    if subdomain.joined is not None:
        _check_not_joined(subdomain, selectors, edges, is_outer, warn)
    at_middles = np.full(len(edges), -1, np.int32)
    for index, match in enumerate(matches):
        at_middles[match] = index

    starts, ends = _chords(subdomain, edges)
    with together(comm):
        parts = _cut_at_crossings(selectors, candidate_edges(edges, selectors, is_outer), starts, ends)
    middles = starts[parts.edges] + parts.spans.mean(axis=1, keepdims=True) * (ends - starts)[parts.edges]
    part_matches = matching_edges(subdomain, edges[parts.edges], selectors, is_outer[parts.edges], middles)
    part_entries = last_match(comm, selectors, part_matches, len(parts.edges), "boundary edge", warn)
    asked = [parts.take(match[part_entries[match] == index]) for index, match in enumerate(part_matches)]
    given = [
        Stretches.whole(match[at_middles[match] == index]) if entry.is_dirichlet else stretches
        for index, (entry, match, stretches) in enumerate(zip(entries, matches, asked))
    ]

    # The lengths are those on the coarsest mesh, so that refinement repeats a warning word for word.
    lengths = np.hypot(*(ends - starts).T) * subdomain.own_shares(edges.vertices)

    def total(lengths: Array, stretches: list[Stretches]) -> list[float]:
        return global_sum(comm, [lengths[each.edges] @ each.shares for each in stretches]).tolist()

    off_axis = lengths * ~on_axis
    for entry, *sums in zip(entries, total(lengths, asked), total(off_axis, asked), total(off_axis, given)):
        _check_length(entry.selector.key, *sums, warn=warn)
    return Boundaries([_merged(each.take(~on_axis[each.edges])) for each in given], at_middles)


def _check_length(key: str, selected: float, asked: float, given: float, *, warn: Warn) -> None:
    """Of the length that an entry has `selected`, it has `asked` for what is off the axis."""
    remedy = "put vertices at its ends, as mesh.interfaces does, or refine the mesh"
    if selected and not asked:
        warn(
            f"{key} has no effect, since it selects only the axis, which has no area and is no boundary; remove it, "
            "and for a wire on the axis give a source in a thin core, or leave the core out of the mesh"
        )
    elif asked and not given:
        raise InputError(f"{key} selects no boundary edge, only a part of one, {asked:.3g} long; {remedy}")
    elif abs(given - asked) > _MISFIT * asked:
        warn(
            f"{key} selects a length of {asked:.3g}, but a dirichlet value holds on whole edges, "
            f"here {given:.3g}; {remedy}"
        )


def _cut_at_crossings(selectors: Sequence[Selector], candidates: list[Array], starts: Array, ends: Array) -> Stretches:
    """Cut the edges wherever a condition turns, and return all the parts in order."""
    every = np.arange(len(starts))
    places = [(every, np.zeros(len(every))), (every, np.ones(len(every)))]
    for selector, among in zip(selectors, candidates):
        if selector.where is not None:
            crossed, positions = crossings(selector.where, starts[among], ends[among])
            places.append((among[crossed], positions))
    edges, positions = map(np.concatenate, zip(*places))
    order = np.lexsort([positions, edges])
    is_new = np.abs(np.diff(positions[order], prepend=-1)) > _SAME_PLACE
    edges = edges[order[is_new]]
    positions = positions[order[is_new]]
    return Stretches(edges[1:], np.column_stack([positions[:-1], positions[1:]])).take(edges[1:] == edges[:-1])


def _merged(stretches: Stretches) -> Stretches:
    """Join the stretches that continue each other."""
    edges, spans = stretches
    is_first = np.ones(len(edges), bool)
    is_first[1:] = (edges[1:] != edges[:-1]) | (spans[1:, 0] != spans[:-1, 1])
    return Stretches(edges[is_first], np.column_stack([spans[is_first, 0], spans[np.roll(is_first, -1), 1]]))


def _chords(subdomain: Subdomain, edges: Edges) -> tuple[Array, Array]:
    """Return the ends of the edges. On a refined mesh they are projected onto the edge that each came from.

    So refinement towards a circle does not change what a condition selects.
    """
    if subdomain.origins is None:
        return edges.start, edges.end
    middles, first, last = edge_places(subdomain, edges)
    along = (last - first) / np.hypot(*(last - first).T)[:, None].clip(np.finfo(float).tiny)
    start, end = (first + ((at - first) * along).sum(axis=1, keepdims=True) * along for at in (edges.start, edges.end))
    is_new = np.isnan(middles)
    return np.where(is_new, edges.start, start), np.where(is_new, edges.end, end)


def _check_not_joined(
    subdomain: Subdomain, selectors: Sequence[Selector], edges: Edges, is_outer: Array, warn: Warn
) -> None:
    """Periodic sides are no boundary. Refuse an entry, or a tag of it, that selects nothing else. Collective."""
    assert subdomain.joined is not None
    joined = Edges(subdomain.mesh, subdomain.joined.ravel())
    parts = [part for selector in selectors for part in _tag_by_tag(selector)]
    matches = matching_edges(subdomain, joined, parts) + matching_edges(subdomain, edges, parts, is_outer)
    on_joined, elsewhere = global_sum(subdomain.comm, [len(match) for match in matches]).reshape(2, -1)
    touching = np.flatnonzero(on_joined)
    for index in touching:
        part = parts[index]
        if not elsewhere[index]:
            what = f".tag '{part.tags[0]}'" if part.tags else ""
            raise InputError(
                f"{part.key}{what} selects only sides that mesh.periodic joins, which are no boundary; "
                "remove it, or leave those sides out of mesh.periodic"
            )
    narrowed = [parts[index].key for index in touching if parts[index].tags or parts[index].where is not None]
    for key in dict.fromkeys(narrowed):
        warn(f"{key} has no effect on the sides that mesh.periodic joins; narrow it to the other edges")


def _tag_by_tag(selector: Selector) -> list[Selector]:
    return [replace(selector, tags=(tag,)) for tag in selector.tags] or [selector]
