"""The degrees of freedom of all fields: their order in memory, and their rows in PETSc."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pvem.base.arrays import Array
from pvem.dofs.locality import cells_by_first_dof, order_for_locality
from pvem.dofs.nodes import Nodes
from pvem.kernels.compiled import kernel
from pvem.parallel.collective import global_sum
from pvem.parallel.limits import check_index_width


class FieldDofs(NamedTuple):
    """Where one field's unknowns lie in a local array."""

    offsets: Array  # cell c has `cell_dofs[offsets[c]:offsets[c + 1]]`, in the element's order
    cell_dofs: Array
    vertex_dofs: Array  # one for each vertex; merged vertices share theirs
    node_dofs: Array  # one for each of the field's `Nodes`


class DofMap:
    """A local array holds `n_local` values: [own free | ghost free | own fixed | ghost fixed]. Collective to build.

    The first `n_rows` are this rank's part of PETSc's vectors, and the first `n_free` are their ghosted form. Fixed
    dofs have Dirichlet values, which each rank evaluates for itself. The fields are interleaved, so one halo message
    carries them all.

    `is_fixed` and `is_waited_for` have a mask over the nodes of each field. The latter marks where a term must be
    evaluated stage by stage, and affects only the order.
    """

    def __init__(
        self, comm: MPI.Comm, fields: Sequence[Nodes], is_fixed: Sequence[Array], is_waited_for: Sequence[Array]
    ) -> None:
        self.comm = comm
        self.order = fields[0].order
        # First list the dofs field after field.
        starts = np.cumsum([0, *map(len, fields)]).tolist()
        own = np.concatenate([nodes.owners == comm.rank for nodes in fields])
        fixed = np.concatenate(is_fixed)
        offsets = fields[0].offsets * len(fields)
        listed_by_cell = np.column_stack([nodes.cell_nodes + start for nodes, start in zip(fields, starts)]).ravel()
        waited_for = (~own | np.concatenate(is_waited_for)) & ~fixed

        own_free = order_for_locality(offsets, listed_by_cell, own & ~fixed, waited_for)
        ghost_free = np.flatnonzero(~own & ~fixed)
        own_fixed = np.flatnonzero(own & fixed)
        listed = np.concatenate([own_free, ghost_free, own_fixed, np.flatnonzero(~own & fixed)])
        del offsets, listed_by_cell

        self.n_rows = len(own_free)
        self.n_free = self.n_rows + len(ghost_free)
        self.n_local = len(listed)
        self.own_fixed = slice(self.n_free, self.n_free + len(own_fixed))
        self.first_row = comm.exscan(self.n_rows) or 0
        self.n_global_rows = global_sum(comm, self.n_rows)
        self.n_global = global_sum(comm, self.n_rows + len(own_fixed))
        check_index_width(self.n_global_rows)

        dofs = np.empty(self.n_local, np.int32)
        dofs[listed] = np.arange(self.n_local, dtype=np.int32)
        self.fields = [
            FieldDofs(nodes.offsets, node_dofs[nodes.cell_nodes], node_dofs[nodes.vertex_nodes], node_dofs)
            for nodes, node_dofs in zip(fields, np.split(dofs, starts[1:-1]))
        ]
        self.field_of = np.repeat(np.arange(len(fields), dtype=np.int16), np.diff(starts))[listed]
        # The name of each row, which no partition changes.
        keys = np.concatenate([nodes.keys * len(fields) + index for index, nodes in enumerate(fields)])
        self.row_keys = keys[own_free]
        del keys
        # Going through the cells in this order fills matrices and vectors from front to back.
        self.cell_order = cells_by_first_dof(self.fields[0].offsets, self.fields[0].cell_dofs, self.n_local)

        global_rows = [
            nodes.from_owners(self.first_row + field.node_dofs.astype(np.int64))
            for nodes, field in zip(fields, self.fields)
        ]
        self.ghost_rows = np.concatenate(global_rows)[ghost_free].astype(PETSc.IntType)

    def own_dofs(self) -> Array:
        """The free and the fixed ones that this rank owns."""
        return np.append(np.arange(self.n_rows), np.arange(self.own_fixed.start, self.own_fixed.stop))

    def own_dot(self, first: Array, second: Array) -> float:
        """This rank's share of the global dot product of two local arrays, the fixed dofs included."""
        rows = slice(self.n_rows)
        return float(first[rows] @ second[rows] + first[self.own_fixed] @ second[self.own_fixed])

    def sums_by_field(self, *values: Array) -> Array:
        """The global sums of arrays over the own rows, shape (arrays, fields). Collective."""
        if len(self.fields) == 1:
            return global_sum(self.comm, [[each.sum()] for each in values])
        field_of = self.field_of[: self.n_rows]
        sums = [np.bincount(field_of, each, len(self.fields)) for each in values]
        return global_sum(self.comm, np.array(sums, float))  # on a rank with no rows they would be integers

    def largest_by_field(self, values: Array) -> Array:
        """This rank's maximum of an array over the own rows, and 0, shape (fields,)."""
        rows = values[: self.n_rows]
        if len(self.fields) == 1:
            return np.array([rows.max(initial=0)])
        return _largest_in_groups(self.field_of, rows, len(self.fields))


@kernel
def _largest_in_groups(groups: Array, values: Array, count: int) -> Array:
    """NaN wins."""
    largest = np.zeros(count)
    for index in range(len(values)):
        if values[index] > largest[groups[index]] or np.isnan(values[index]):
            largest[groups[index]] = values[index]
    return largest
