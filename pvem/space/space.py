"""A case laid out on a subdomain: materials chosen, boundaries selected and unknowns numbered."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.intervals import Interval
from pvem.case.load import Case
from pvem.case.physics import Physics
from pvem.element.quadrature import lobatto
from pvem.mesh.topology import twins
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.distribute import Subdomain
from pvem.space.contacts import choose_contacts
from pvem.space.dofmap import DofMap
from pvem.space.edges import Edges
from pvem.space.measure import Axisymmetric, Measure
from pvem.space.nodes import Nodes
from pvem.space.periodic import lowest_images
from pvem.space.seams import split_vertices
from pvem.space.selection import choose_boundaries, choose_materials, selectable_edges
from pvem.space.user_arrays import array_indices


class FixedDofs(NamedTuple):
    """The dofs that have Dirichlet values, sorted by the boundary entry that gives them. All of shape (n_fixed,)."""

    dofs: Array
    entries: Array
    x: Array
    y: Array


class Space:
    """All that depends on where materials and boundaries lie, and not on their values. Collective to build."""

    def __init__(self, case: Case, subdomain: Subdomain, warn: Warn) -> None:
        physics = case.physics
        self.comm = subdomain.comm
        self.order = case.settings.method.order
        self.measure = _measure_of(case, subdomain)
        # What formulas may know of a cell: its `material`, and its index `cell` in a caller's arrays.
        materials = choose_materials(subdomain, physics.materials, warn)
        self.cell_labels = {"material": materials}
        self.cell_labels |= array_indices(self.comm, physics, "cell", subdomain.given_ids, case.settings.mesh.cells)

        twin = twins(subdomain.mesh)
        edges = selectable_edges(subdomain, twin)
        is_outer = twin[edges.sides] < 0
        self.edge_entries = choose_boundaries(subdomain, edges, is_outer, physics.boundaries, warn)
        own_share = (subdomain.vertex_owners[edges.vertices] == self.comm.rank).mean(axis=1)
        self.boundary_length = global_sum(self.comm, (edges.length * own_share)[is_outer].sum())

        self.has_contacts = bool(physics.contacts)
        if self.has_contacts:
            self.cuts = choose_contacts(subdomain, twin, materials, physics.contacts, warn)
            is_cut = np.zeros(len(twin), bool)
            is_cut[self.cuts.sides] = True
            subdomain = split_vertices(subdomain, twin, is_cut)
            twin[is_cut] = -1
        self.subdomain = subdomain
        self.edges = Edges(subdomain.mesh, edges.sides)
        self.cell_count = global_sum(self.comm, len(subdomain.own_cells))
        self.vertex_count = global_sum(self.comm, len(subdomain.own_vertices))
        given_points = case.settings.mesh.points
        self.vertex_labels = array_indices(self.comm, physics, "vertex", subdomain.mesh.vertex_ids, given_points)
        if self.vertex_labels and self.order > 1:
            raise InputError(f"{physics.initial.key}: vertex values fix a state at order 1 only; give a callable")

        nodes = Nodes(subdomain, self.order, twin)
        del twin
        self._number_dofs(nodes, physics)

    def _number_dofs(self, nodes: Nodes, physics: Physics) -> None:
        edge_nodes = self.edges.along(nodes.offsets, nodes.cell_nodes, self.order)
        fixing_entry = np.full(len(nodes), -1, np.int32)
        is_waited_for = np.zeros(len(nodes), bool)
        for index, boundary in enumerate(physics.boundaries):
            selected = edge_nodes[self.edge_entries == index]
            if boundary.is_dirichlet:
                fixing_entry[selected] = index
            is_waited_for[selected] |= boundary.is_nonlinear
        fixing_entry = nodes.from_owners(fixing_entry)
        self.dofmap = DofMap(self.comm, [nodes], [fixing_entry >= 0], [is_waited_for])
        self.dofs = self.dofmap.fields[0]

        fixed = np.flatnonzero(fixing_entry >= 0)
        fixed = fixed[np.argsort(fixing_entry[fixed], kind="stable")]
        coordinates = {}
        places = self.edges.points(lobatto(self.order)[0])
        is_fixing = self.edge_entries[:, None] == fixing_entry[edge_nodes]
        chosen = lowest_images(edge_nodes[is_fixing], places["x"][is_fixing], places["y"][is_fixing])
        for name, on_edges in places.items():
            coordinate = np.zeros(len(nodes))
            coordinate[edge_nodes[is_fixing][chosen]] = on_edges[is_fixing][chosen]
            coordinates[name] = nodes.from_owners(coordinate)[fixed]
        self.fixed = FixedDofs(self.dofs.node_dofs[fixed], fixing_entry[fixed], **coordinates)

    @property
    def label_ranges(self) -> dict[str, Interval]:
        """Of the variables that formulas may use besides t, x and y. Any value of a caller's array may apply."""
        normal = Interval(np.float64(-1), np.float64(1))
        anywhere = Interval(np.float64(0), np.float64(np.inf))
        return {"nx": normal, "ny": normal, "material": anywhere, "cell": anywhere}

    def edges_of(self, entry: int) -> Edges:
        """Those that a [[boundary]] entry has selected."""
        return self.edges[self.edge_entries == entry]

    def at_own_vertices(self, state: Array) -> Array:
        return state[self.dofs.vertex_dofs[self.subdomain.own_vertices]]


def _measure_of(case: Case, subdomain: Subdomain) -> Measure:
    if not case.settings.mesh.axisymmetric:
        return Measure()
    x = subdomain.mesh.points[:, 0]
    below, above = global_max(subdomain.comm, [-x.min(initial=0.0), x.max(initial=0.0)])
    if below > 1e-9 * above:
        raise InputError(
            f"{case.origin}: mesh.axisymmetric takes x as the radius, but the mesh reaches x = {-below:.9g}; "
            "mesh only the half with x >= 0"
        )
    return Axisymmetric()


def layout_of(case: Case) -> Hashable:
    """What a `Space` takes from a case. Cases with the same mesh and layout can share one."""
    physics = case.physics
    materials = tuple(material.selector for material in physics.materials)
    boundaries = tuple((boundary.selector, boundary.is_dirichlet) for boundary in physics.boundaries)
    arrays = frozenset((array.entity, len(array.values)) for array in physics.user_arrays())
    contacts = tuple((contact.selector, contact.between) for contact in physics.contacts)
    return case.settings.method.order, materials, boundaries, contacts, arrays
