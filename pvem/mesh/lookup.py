"""Finding numbers, such as ids or the keys of edges, among others."""

import numpy as np

from pvem.base.arrays import Array


def positions(numbers: Array, wanted: Array) -> Array:
    """Where each wanted number stands among numbers that may have gaps and be in any order; -1 if nowhere."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    if (np.diff(numbers) == 1).all():
        return np.where((wanted >= numbers[0]) & (wanted <= numbers[-1]), wanted - numbers[0], -1)
    order = np.argsort(numbers, kind="stable")
    found = order[np.minimum(np.searchsorted(numbers[order], wanted), len(numbers) - 1)]
    return np.where(numbers[found] == wanted, found, -1)


def members_by_label(labels: Array) -> dict[int, Array]:
    """The sorted indices at which each label occurs. One sort serves all labels, however many there are."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return {int(labels[group[0]]): group for group in groups if len(group)}
