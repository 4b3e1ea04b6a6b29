"""Writing states into solution.vtkhdf, in the mesh's own order and never a whole field on one rank."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.base.files import partial, sync
from pvem.mesh.polygons import MAX_CELL_VERTICES
from pvem.output import vtkhdf
from pvem.output.flux import Flux
from pvem.output.folder import writing
from pvem.output.full_order import FullOrder
from pvem.output.writers import Writers
from pvem.parallel.collective import global_sum, on_root, together
from pvem.parallel.ordering import Ordering
from pvem.space.cells import Cells


class Series:
    """Every method is collective."""

    def __init__(self, path: Path, writers: Writers, fields: Sequence[Cells]) -> None:
        """The file is not touched until `open`."""
        space = fields[0].space
        self._path = path
        self._writers = writers
        self._space = space
        self._comm = space.comm
        mesh = space.subdomain.mesh
        own = space.subdomain.own_cells
        self._vertices = Ordering(self._comm, mesh.vertex_ids)
        self._cells = Ordering(self._comm, mesh.cell_ids[own])
        self._ranks = self._cells.to_slab(np.full(len(own), self._comm.rank, "<i4"))
        sides = global_sum(self._comm, int(mesh.sizes[own].sum()))
        self._counts = vtkhdf.Counts(space.vertex_count, space.cell_count, sides)
        self._names = [cells.space.name for cells in fields]
        self._vertex_dofs = [cells.space.dofs.vertex_dofs for cells in fields]
        with together(self._comm):
            self._fluxes = [Flux(cells) for cells in fields]
            own_sides = ranges(mesh.offsets[own], mesh.sizes[own])
            self._full_orders = [FullOrder(cells, own_sides) for cells in fields if space.order > 1]
        self._sides = self._side_ordering() if self._full_orders else None

    def open(
        self, planned: int, resume_at: float | None, identity: dict[str, Any], warn: Callable[[str], None]
    ) -> None:
        """Make room for `planned` more states, after those up to `resume_at` in an existing file."""
        old = None if resume_at is None else on_root(self._comm, lambda: _existing(self._path, self._counts, warn))
        self._times = [time for time in old.times if time <= (resume_at or 0)] if old else []
        if old and old.capacity >= len(self._times) + planned:
            self._layout = old
            self._target = self._path
        else:
            self._target = partial(self._path)
            capacity = max(1, len(self._times) + planned)
            # A series that an earlier release began has vertex values only, and stays so.
            first = vtkhdf.paths_of(self._names, self._names[0])
            order = 1 if old and first.on_sides not in old.starts else self._space.order
            self._on_root(lambda: vtkhdf.create(self._target, self._counts, capacity, order, self._names, identity))
            self._layout = self._on_root(lambda: vtkhdf.inspect(self._target))
            self._write_mesh()
            if old:
                self._copy_states(old)
        if self._times:
            self._publish()

    def append(self, time: float, state: Array) -> None:
        for path, slab in self._slabs(time, state):
            if path in self._layout.state_bytes:
                self._write(path, slab, len(self._times) * self._layout.state_bytes[path])
        self._times.append(time)
        self._publish()

    def _slabs(self, time: float, state: Array) -> Iterator[tuple[str, Array]]:
        yield vtkhdf.RANK, self._ranks
        for field, name in enumerate(self._names):
            paths = vtkhdf.paths_of(self._names, name)
            yield paths.values, self._vertices.to_slab(state[self._vertex_dofs[field]])
            yield paths.flux, _in_space(self._cells.to_slab(self._fluxes[field](time, state)))
            if self._sides:
                yield paths.on_sides, self._sides.to_slab(self._full_orders[field].on_sides(state))
                yield paths.moments, self._cells.to_slab(self._full_orders[field].moments(state))

    def _on_root(self, work: Callable[[], Any]) -> Any:
        return on_root(self._comm, writing(self._path)(work))

    def _copy_states(self, old: vtkhdf.Layout) -> None:
        for name in old.state_bytes:
            size = len(self._times) * old.state_bytes[name]
            self._writers.copy(self._path, old.starts[name], self._target, self._layout.starts[name], size)

    def _publish(self) -> None:
        """The writers have put the states on the disk. Only now does the file come to count them."""

        def publish() -> None:
            vtkhdf.publish(self._target, self._times)
            sync(self._target)
            self._target.replace(self._path)

        self._on_root(publish)
        self._target = self._path

    def _write_mesh(self) -> None:
        mesh = self._space.subdomain.mesh
        own = self._space.subdomain.own_cells
        self._write("Points", _in_space(self._vertices.to_slab(mesh.points)))
        ends = np.cumsum(self._cells.to_slab(mesh.sizes[own]), dtype="<i8")
        ends += self._comm.exscan(int(ends[-1:].sum())) or 0
        self._write("Offsets", ends, skip=ends.itemsize)
        self._write("Types", np.full(len(ends), vtkhdf.POLYGON, np.uint8))
        self._write("CellData/material", self._cells.to_slab(self._space.cell_labels["material"][own]).astype("<i4"))
        corners = self._vertices.positions()[mesh.connectivity[ranges(mesh.offsets[own], mesh.sizes[own])]]
        self._write("Connectivity", (self._sides or self._side_ordering()).to_slab(corners).astype("<i8"))

    def _side_ordering(self) -> Ordering:
        mesh = self._space.subdomain.mesh
        own = self._space.subdomain.own_cells
        return Ordering(self._comm, ranges(mesh.cell_ids[own] * MAX_CELL_VERTICES, mesh.sizes[own]))

    def _write(self, name: str, slab: Array, skip: int = 0) -> None:
        self._writers.write(self._target, self._layout.starts[name] + skip, slab)


def _existing(path: Path, counts: vtkhdf.Counts, warn: Callable[[str], None]) -> vtkhdf.Layout | None:
    try:
        layout = vtkhdf.inspect(path)
        if layout.counts == counts and None not in layout.starts.values():
            return layout
    except (OSError, KeyError, RuntimeError):
        pass
    if path.exists():
        warn(f"{path} is damaged and is kept as {path.replace(path.with_suffix('.damaged')).name}")
    warn(f"{path} starts again from the checkpoint, without the earlier states")
    return None


def _in_space(vectors: Array) -> Array:
    return np.column_stack([vectors, np.zeros(len(vectors))]).astype("<f8", copy=False)
