"""The function space of one field: its unknowns on the domain, and those that have Dirichlet values."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.load import Case
from pvem.case.physics import Physics
from pvem.dofs.dofmap import DofMap
from pvem.element.quadrature import lobatto
from pvem.formula.expression import other_field
from pvem.formula.intervals import Interval
from pvem.parallel.collective import global_sum
from pvem.parallel.distribute import Subdomain
from pvem.space.domain.domain import Domain
from pvem.space.edges import Edges
from pvem.space.periodic import lowest_images


class FixedDofs(NamedTuple):
    """The dofs that have Dirichlet values, sorted by the boundary entry that gives them. All of shape (n_fixed,)."""

    dofs: Array
    entries: Array
    x: Array
    y: Array


class _Marks(NamedTuple):
    """What the boundaries make of a field's nodes."""

    edge_nodes: Array  # along each of the domain's edges
    fixing_entry: Array  # for each node, or -1
    is_waited_for: Array


class Space:
    """All that depends on where materials and boundaries lie, and not on their values. See `build_spaces`."""

    def __init__(self, case: Case, domain: Domain, dofmap: DofMap, field: int, marks: _Marks) -> None:
        self.field = field
        self.name = case.fields[field].name
        self.order = case.settings.method.order
        self.comm = dofmap.comm
        self.subdomain = domain.subdomain
        self.measure = domain.measure
        self.cell_labels = domain.cell_labels
        self.vertex_labels = domain.vertex_labels
        self.boundary_length = domain.boundary_length
        self.cell_count = global_sum(self.comm, len(self.subdomain.own_cells))
        self.vertex_count = global_sum(self.comm, len(self.subdomain.own_vertices))
        self.edges = domain.edges
        self.stretches, self.edge_entries = domain.boundaries[field]
        self.nodes = domain.nodes[field]
        self.cuts = domain.cuts[field]
        self.has_contacts = bool(case.fields[field].contacts)
        self.dofmap = dofmap
        self.dofs = dofmap.fields[field]
        # The number of each field, by the variable under which this field's formulas know it.
        self.fields_by_variable = {
            "u" if index == field else other_field(physics.name): index for index, physics in enumerate(case.fields)
        }
        self.fixed = self._fixed_dofs(marks)

    def _fixed_dofs(self, marks: _Marks) -> FixedDofs:
        nodes = self.nodes
        edge_nodes, fixing_entry, _ = marks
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
        return FixedDofs(self.dofs.node_dofs[fixed], fixing_entry[fixed], **coordinates)

    @property
    def label_ranges(self) -> dict[str, Interval]:
        """Of the variables that formulas may use besides t, x and y. Any value of a caller's array may apply."""
        normal = Interval(np.float64(-1), np.float64(1))
        anywhere = Interval(np.float64(0), np.float64(np.inf))
        return {"nx": normal, "ny": normal, "material": anywhere, "cell": anywhere}

    def edges_of(self, entry: int) -> Edges:
        """Those on which one of this field's boundaries acts, one for each of its `stretches`."""
        return self.edges[self.stretches[entry].edges]

    def is_own(self) -> Array:
        """A mask of this field's free and fixed dofs that this rank owns."""
        dofmap = self.dofmap
        mask = dofmap.field_of == self.field
        mask[dofmap.n_rows : dofmap.n_free] = False
        mask[dofmap.own_fixed.stop :] = False
        return mask

    def at_own_vertices(self, state: Array) -> Array:
        return state[self.dofs.vertex_dofs[self.subdomain.own_vertices]]


def build_spaces(case: Case, subdomain: Subdomain, warn: Warn) -> list[Space]:
    """One for each field. They share a `DofMap`, so that a state is a single array. Collective."""
    domain = Domain(case, subdomain, warn)
    marks = [_mark_nodes(case, domain, field) for field in range(len(case.fields))]
    is_fixed = [each.fixing_entry >= 0 for each in marks]
    dofmap = DofMap(subdomain.comm, domain.nodes, is_fixed, [each.is_waited_for for each in marks])
    return [Space(case, domain, dofmap, field, each) for field, each in enumerate(marks)]


def _mark_nodes(case: Case, domain: Domain, field: int) -> _Marks:
    nodes = domain.nodes[field]
    edge_nodes = domain.edges.along(nodes.offsets, nodes.cell_nodes, case.settings.method.order)
    fixing_entry = np.full(len(nodes), -1, np.int32)
    is_waited_for = np.zeros(len(nodes), bool)
    for index, (boundary, stretches) in enumerate(
        zip(case.fields[field].boundaries, domain.boundaries[field].stretches)
    ):
        selected = edge_nodes[stretches.edges]
        if boundary.is_dirichlet:
            fixing_entry[selected] = index
        is_waited_for[selected] |= boundary.is_nonlinear
    return _Marks(edge_nodes, nodes.from_owners(fixing_entry), is_waited_for)


def layout_of(case: Case) -> Hashable:
    """What the spaces take from a case. Cases with the same mesh and layout can share them."""
    return case.settings.method.order, *map(_layout_of_field, case.fields)


def _layout_of_field(physics: Physics) -> Hashable:
    materials = tuple(material.selector for material in physics.materials)
    boundaries = tuple((boundary.selector, boundary.is_dirichlet) for boundary in physics.boundaries)
    arrays = frozenset((array.entity, len(array.values)) for array in physics.user_arrays())
    contacts = tuple((contact.selector, contact.between) for contact in physics.contacts)
    return physics.name, materials, boundaries, contacts, arrays
