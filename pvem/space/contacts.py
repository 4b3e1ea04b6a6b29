"""Which inner edges are contacts, and opening the mesh along them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.physics import Contact
from pvem.parallel.distribute import Subdomain
from pvem.space.edges import Edges
from pvem.space.selection import last_match, matching_edges


class Cuts(NamedTuple):
    """The contact edges of a subdomain."""

    sides: Array  # (edges, 2): the flow is counted from the first side's cell to the second's
    entries: Array  # (edges,)


def choose_contacts(
    subdomain: Subdomain, twin: Array, materials: Array, contacts: Sequence[Contact], warn: Warn
) -> Cuts:
    """Collective. Without `between`, the flow counts towards the later material, or else towards larger x, or y."""
    mesh = subdomain.mesh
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
    first, second = materials[cells[pairs]].T
    for contact, match in zip(contacts, matches):
        if contact.between:
            match &= (first == min(contact.between)) & (second == max(contact.between))
    entries = last_match(subdomain.comm, selectors, matches, len(pairs), "inner edge", warn)
    is_reversed = np.array([bool(each.between and each.between[0] > each.between[1]) for each in contacts])
    return Cuts(_turned(pairs, is_reversed[entries])[entries >= 0], entries[entries >= 0])


def _turned(pairs: Array, which: Array) -> Array:
    return np.where(which[:, None], pairs[:, ::-1], pairs)
