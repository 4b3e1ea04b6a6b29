"""Which inner edges are contacts, and opening the mesh along them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.physics import Contact, Selector
from pvem.parallel.distribute import Subdomain
from pvem.space.domain.selection import last_match, matching_edges
from pvem.space.edges import Edges


class Cuts(NamedTuple):
    """The contact edges of a subdomain."""

    sides: Array  # (edges, 2): the flow is counted from the first side's cell to the second's
    entries: Array  # (edges,)


def choose_contacts(
    subdomain: Subdomain, twin: Array, materials: Array, contacts: Sequence[Contact], warn: Warn
) -> Cuts:
    """Collective. Without `between`, the flow counts towards the later material, or else towards larger x, or y."""
    mesh = subdomain.mesh
    if subdomain.joined is not None:
        twin = twin.copy()
        twin[subdomain.joined] = subdomain.joined[:, ::-1]
    sides = np.flatnonzero(twin > np.arange(len(twin)))
    cells = mesh.side_cells()
    if all(contact.between for contact in contacts):
        sides = sides[materials[cells[sides]] != materials[cells[twin[sides]]]]
    pairs = np.column_stack([sides, twin[sides]])
    normals = Edges(mesh, sides).normals()
    heading = np.where(np.abs(normals["nx"]) > 1e-6, normals["nx"], normals["ny"])[:, 0]
    first, second = materials[cells[pairs]].T
    pairs = _turned(pairs, np.where(first == second, heading < 0, first > second))

    selectors = [contact.selector for contact in contacts]
    matches = matching_edges(subdomain, Edges(mesh, pairs[:, 0]), selectors)
    if subdomain.joined is not None:
        is_joined = np.isin(pairs[:, 0], subdomain.joined)
        joined = np.flatnonzero(is_joined)
        matches = [
            np.append(match[~is_joined[match]], joined[_matching_images(subdomain, pairs[joined], selector)])
            for selector, match in zip(selectors, matches)
        ]
    first, second = materials[cells[pairs]].T
    for index, (contact, match) in enumerate(zip(contacts, matches)):
        if contact.between:
            matches[index] = match[(first[match] == min(contact.between)) & (second[match] == max(contact.between))]
    entries = last_match(subdomain.comm, selectors, matches, len(pairs), "inner edge", warn)
    is_reversed = np.array([bool(each.between and each.between[0] > each.between[1]) for each in contacts])
    return Cuts(_turned(pairs, is_reversed[entries])[entries >= 0], entries[entries >= 0])


def _matching_images(subdomain: Subdomain, pairs: Array, selector: Selector) -> Array:
    """A mask of these pairs of periodic images. Collective.

    `where` may hold at either. A tag must be on just one: a shape whose outline lies on both goes on across the side.
    """
    parts = [replace(selector, tags=()), *(replace(selector, tags=(tag,), where=None) for tag in selector.tags)]
    first, second = np.zeros((2, len(parts), len(pairs)), bool)
    for masks, sides in zip((first, second), pairs.T):
        for mask, match in zip(masks, matching_edges(subdomain, Edges(subdomain.mesh, sides), parts)):
            mask[match] = True
    return (first[0] | second[0]) & ((first[1:] != second[1:]).any(axis=0) | (not selector.tags))


def _turned(pairs: Array, which: Array) -> Array:
    return np.where(which[:, None], pairs[:, ::-1], pairs)
