"""A mesh as its author gave it, before any check or repair."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pvem.arrays import Array
from pvem.errors import InputError

# The members of each group, under all of the group's names, such as ("steel", "7").
Groups = dict[tuple[str, ...], Array]


@dataclass(frozen=True, eq=False)
class Draft:
    """Polygons laid out as in `Mesh`, but in either orientation, and perhaps with a third coordinate."""

    points: Array
    offsets: Array
    connectivity: Array
    cell_groups: Groups = field(default_factory=dict)  # cell indices
    edge_groups: Groups = field(default_factory=dict)  # pairs of vertex indices
    vertex_groups: Groups = field(default_factory=dict)  # vertex indices; they tag the boundary edges between them
    base: int = 0  # what the author calls the first vertex and the first cell
    cell_numbers: Array | None = None  # what the author calls each cell, where the format numbers them


def is_whole(values: Array) -> Array:
    return (np.abs(values) < 2.0**53) & (values == np.floor(values))


def as_integers(values: Array, what: str) -> Array:
    """Indices as int64, whichever type they were stored in."""
    if values.dtype.kind == "f":
        whole = is_whole(values)
        if not whole.all():
            raise InputError(f"{what} must be whole numbers, but one is {values[~whole][0]}")
    elif values.dtype.kind not in "iu":
        raise InputError(f"{what} must be whole numbers")
    return values.astype(np.int64, copy=False)


def members_by_value(values: Array) -> dict[int, Array]:
    """The positions at which each integer occurs."""
    order = np.argsort(values, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return {int(values[run[0]]): run for run in runs if len(run)}


def numbered_groups(values: Array) -> Groups:
    """One group for each number."""
    return {(str(value),): members for value, members in members_by_value(values).items()}


def join_groups(parts: Iterable[tuple[tuple[str, ...], Array]]) -> Groups:
    """Gather the members of groups that come in several parts."""
    gathered: dict[tuple[str, ...], list[Array]] = {}
    for names, members in parts:
        gathered.setdefault(names, []).append(members)
    return {names: np.concatenate(members) for names, members in gathered.items()}
