"""What all the fields of a case share: the subdomain, with its materials, boundaries and contacts chosen."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.load import Case
from pvem.dofs.nodes import Nodes
from pvem.mesh.topology import twins
from pvem.parallel.collective import global_max, global_range, global_sum
from pvem.parallel.distribute import Subdomain
from pvem.space.domain.boundaries import choose_boundaries
from pvem.space.domain.contacts import Cuts, choose_contacts
from pvem.space.domain.crowding import warn_of_crowded_cells
from pvem.space.domain.seams import split_vertices
from pvem.space.domain.selection import choose_materials, selectable_edges
from pvem.space.domain.user_arrays import array_indices
from pvem.space.edges import Edges
from pvem.space.measure import Axisymmetric, Measure

Key = TypeVar("Key", bound=Hashable)
Choice = TypeVar("Choice")

_AXIS_NOISE = 1e-9  # of the largest radius: how far from x = 0 a vertex of the axis may lie
_NO_CUTS = Cuts(np.empty((0, 2), np.int64), np.empty(0, np.int32))


class Domain:
    """`boundaries`, `cuts` and `nodes` have an item for each field. Collective to build.

    The mesh is opened along the contacts of all the fields. Each field closes those that are not its own again.
    """

    def __init__(self, case: Case, subdomain: Subdomain, warn: Warn) -> None:
        comm = subdomain.comm
        order = case.settings.method.order
        warn_of_crowded_cells(case, subdomain, warn)
        self.measure = _measure_of(case, subdomain)
        # What formulas may know of a cell: its `material`, and its index `cell` in a caller's arrays.
        materials = choose_materials(subdomain, case.physics.materials, warn)
        self.cell_labels = {"material": materials}
        self.cell_labels |= array_indices(comm, case.fields, "cell", subdomain.given_ids, case.settings.mesh.cells)

        twin = twins(subdomain.mesh)
        edges = selectable_edges(subdomain, twin)
        is_outer = twin[edges.sides] < 0
        self.boundary_length = global_sum(comm, (edges.length * subdomain.own_shares(edges.vertices))[is_outer].sum())
        on_axis = _on_axis(case, subdomain, edges)
        self.boundaries = _for_each(
            [tuple((each.selector, each.is_dirichlet) for each in physics.boundaries) for physics in case.fields],
            lambda field: choose_boundaries(subdomain, edges, is_outer, on_axis, case.fields[field].boundaries, warn),
        )

        contacts = [physics.contacts for physics in case.fields]
        contact_keys = [tuple(contact.selector for contact in own) for own in contacts]

        def cuts_of(field: int) -> Cuts:
            return choose_contacts(subdomain, twin, materials, contacts[field], warn) if contacts[field] else _NO_CUTS

        self.cuts = _for_each(contact_keys, cuts_of)
        opened = np.unique(np.sort(np.concatenate([cuts.sides for cuts in self.cuts]), axis=1), axis=0)
        if any(contacts):
            is_cut = np.zeros(len(twin), bool)
            is_cut[opened] = True
            subdomain = split_vertices(subdomain, twin, is_cut)
            twin[is_cut] = -1
        self.subdomain = subdomain
        self.edges = Edges(subdomain.mesh, edges.sides)

        def nodes_of(field: int) -> Nodes:
            closed = opened[~np.isin(opened[:, 0], self.cuts[field].sides)]
            images = subdomain.joined
            uncut = None if images is None else images[~np.isin(images[:, 0], self.cuts[field].sides)]
            return Nodes(replace(subdomain, joined=uncut), order, twin, closed if len(set(contact_keys)) > 1 else None)

        self.nodes = _for_each(contact_keys, nodes_of)
        self.vertex_labels = _vertex_labels(case, subdomain)


def _for_each(keys: Sequence[Key], choose: Callable[[int], Choice]) -> list[Choice]:
    """`choose(field)` for each field. Those with equal keys share the result, and its warnings."""
    chosen = {key: choose(keys.index(key)) for key in dict.fromkeys(keys)}
    return [chosen[key] for key in keys]


def _vertex_labels(case: Case, subdomain: Subdomain) -> dict[str, Array]:
    labels = array_indices(subdomain.comm, case.fields, "vertex", subdomain.mesh.vertex_ids, case.settings.mesh.points)
    for initial in (physics.initial for physics in case.fields):
        if initial.uses("vertex") and case.settings.method.order > 1:
            raise InputError(f"{initial.key}: vertex values fix a state at order 1 only; give a callable")
    return labels


def _on_axis(case: Case, subdomain: Subdomain, edges: Edges) -> Array:
    if not case.settings.mesh.axisymmetric:
        return np.zeros(len(edges), bool)
    radius = global_max(subdomain.comm, subdomain.mesh.points[:, 0].max(initial=0))
    return np.maximum(edges.start[:, 0], edges.end[:, 0]) <= _AXIS_NOISE * radius


def _measure_of(case: Case, subdomain: Subdomain) -> Measure:
    if not case.settings.mesh.axisymmetric:
        return Measure()
    low, high = global_range(subdomain.comm, subdomain.mesh.points[:, 0])
    if low < -_AXIS_NOISE * max(high, 0):
        raise InputError(
            f"{case.origin}: mesh.axisymmetric takes x as the radius, but the mesh reaches x = {low:.9g}; "
            "mesh only the half with x >= 0"
        )
    return Axisymmetric()
