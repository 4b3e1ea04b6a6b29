"""A mesh and its states as the datasets of solution.vtkhdf, in the mesh's own order and in a slab for each rank."""

from collections.abc import Iterator, Sequence

import numpy as np

from pvem.base.arrays import Array, in_space, ranges
from pvem.mesh.polygons import MAX_CELL_VERTICES
from pvem.output import vtkhdf
from pvem.output.flux import Flux
from pvem.output.full_order import FullOrder
from pvem.parallel.collective import global_sum, together
from pvem.parallel.ordering import Ordering
from pvem.space.cells import Cells


class Slabs:
    """Every method is collective."""

    def __init__(self, fields: Sequence[Cells]) -> None:
        space = fields[0].space
        self.order = space.order
        self.names = [cells.space.name for cells in fields]
        self._space = space
        self._comm = space.comm
        mesh = space.subdomain.mesh
        own = space.subdomain.own_cells
        self._vertices = Ordering(self._comm, mesh.vertex_ids)
        self._cells = Ordering(self._comm, mesh.cell_ids[own])
        self._ranks = self._cells.to_slab(np.full(len(own), self._comm.rank, "<i4"))
        sides = global_sum(self._comm, int(mesh.sizes[own].sum()))
        self.counts = vtkhdf.Counts(space.vertex_count, space.cell_count, sides)
        self._vertex_dofs = [cells.space.dofs.vertex_dofs for cells in fields]
        with together(self._comm):
            self._fluxes = [Flux(cells) for cells in fields]
            own_sides = ranges(mesh.offsets[own], mesh.sizes[own])
            self._full_orders = [FullOrder(cells, own_sides) for cells in fields if space.order > 1]
        self._sides = self._side_ordering() if self._full_orders else None

    def of_mesh(self) -> Iterator[tuple[str, Array]]:
        mesh = self._space.subdomain.mesh
        own = self._space.subdomain.own_cells
        yield "Points", in_space(self._vertices.to_slab(mesh.points))
        ends = np.cumsum(self._cells.to_slab(mesh.sizes[own]), dtype="<i8")
        ends += self._comm.exscan(int(ends[-1:].sum())) or 0
        yield "Offsets", ends if self._comm.rank else np.insert(ends, 0, 0)
        yield "Types", np.full(len(ends), vtkhdf.POLYGON, np.uint8)
        yield "CellData/material", self._cells.to_slab(self._space.cell_labels["material"][own]).astype("<i4")
        corners = self._vertices.positions()[mesh.connectivity[ranges(mesh.offsets[own], mesh.sizes[own])]]
        yield "Connectivity", (self._sides or self._side_ordering()).to_slab(corners).astype("<i8")

    def of_state(self, time: float, state: Array) -> Iterator[tuple[str, Array]]:
        yield vtkhdf.RANK, self._ranks
        for field, name in enumerate(self.names):
            paths = vtkhdf.paths_of(self.names, name)
            yield paths.values, self._vertices.to_slab(state[self._vertex_dofs[field]])
            yield paths.flux, in_space(self._cells.to_slab(self._fluxes[field](time, state)))
            if self._sides:
                yield paths.on_sides, self._sides.to_slab(self._full_orders[field].on_sides(state))
                yield paths.moments, self._cells.to_slab(self._full_orders[field].moments(state))

    def _side_ordering(self) -> Ordering:
        mesh = self._space.subdomain.mesh
        own = self._space.subdomain.own_cells
        return Ordering(self._comm, ranges(mesh.cell_ids[own] * MAX_CELL_VERTICES, mesh.sizes[own]))
