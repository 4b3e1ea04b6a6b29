"""Writing states into solution.vtkhdf, in the mesh's own order and never a whole field on one rank."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pvem.arrays import Array, ranges
from pvem.mesh.polygons import MAX_CELL_VERTICES
from pvem.output import vtkhdf
from pvem.output.folder import partial, sync, writing
from pvem.parallel.collective import on_root, total
from pvem.parallel.ordering import Ordering
from pvem.parallel.stream import write_slabs
from pvem.system.flux import Flux
from pvem.system.space import Space


class Series:
    """Every method is collective."""

    def __init__(
        self, path: Path, space: Space, planned: int, resume_at: float | None, warn: Callable[[str], None]
    ) -> None:
        """Make room for `planned` more states, after those up to `resume_at` in an existing file."""
        self._path, self._space, self._comm = path, space, space.comm
        mesh, own = space.subdomain.mesh, space.subdomain.own_cells
        self._vertices, self._cells = Ordering(self._comm, mesh.vertex_ids), Ordering(self._comm, mesh.cell_ids[own])
        self._flux = Flux(space.cells)
        self._ranks = self._cells.to_slab(np.full(len(own), self._comm.rank, "<i4"))
        counts = vtkhdf.Counts(space.vertex_count, space.cell_count, total(self._comm, int(mesh.sizes[own].sum())))

        old = None if resume_at is None else on_root(self._comm, lambda: _existing(path, counts, warn))
        self._times = [time for time in old.times if time <= (resume_at or 0)] if old else []
        if old and old.capacity >= len(self._times) + planned:
            self._layout, self._target = old, path
        else:
            self._target = partial(path)
            self._layout = self._on_root(lambda: self._create(counts, max(1, len(self._times) + planned), old))
            self._write_mesh()
        if self._times:
            self._on_root(self._publish)

    def append(self, time: float, state: Array) -> None:
        vertex_values = state[self._space.numbering.place[: len(self._space.subdomain.mesh.points)]]
        flux = self._cells.to_slab(self._flux(state))
        slabs = self._vertices.to_slab(vertex_values).astype("<f8"), _in_space(flux), self._ranks
        for name, slab in zip(vtkhdf.FIELDS, slabs):
            self._write(name, slab, len(self._times) * self._layout.state_bytes[name])
        self._times.append(time)
        self._on_root(self._publish)

    def _on_root(self, work: Callable[[], Any]) -> Any:
        return on_root(self._comm, writing(self._path)(work))

    def _create(self, counts: vtkhdf.Counts, capacity: int, old: vtkhdf.Layout | None) -> vtkhdf.Layout:
        vtkhdf.create(self._target, counts, capacity)
        layout = vtkhdf.inspect(self._target)
        if old is None:
            return layout
        for name in vtkhdf.FIELDS:
            with self._path.open("rb") as source, self._target.open("r+b") as target:
                source.seek(old.starts[name])
                target.seek(layout.starts[name])
                for left in range(len(self._times) * layout.state_bytes[name], 0, -(2**22)):
                    target.write(source.read(min(left, 2**22)))
        return layout

    def _publish(self) -> None:
        sync(self._target)
        vtkhdf.publish(self._target, self._times)
        sync(self._target)
        self._target = self._target.replace(self._path)

    def _write_mesh(self) -> None:
        mesh, own = self._space.subdomain.mesh, self._space.subdomain.own_cells
        self._write("Points", _in_space(self._vertices.to_slab(mesh.points)))
        ends = np.cumsum(self._cells.to_slab(mesh.sizes[own]), dtype="<i8")
        ends += self._comm.exscan(int(ends[-1:].sum())) or 0
        self._write("Offsets", ends, skip=ends.itemsize)
        self._write("Types", np.full(len(ends), vtkhdf.POLYGON, np.uint8))
        self._write("CellData/material", self._cells.to_slab(self._space.cells.labels["material"][own]).astype("<i4"))
        corners = self._vertices.positions()[mesh.connectivity[ranges(mesh.offsets[own], mesh.sizes[own])]]
        sides = Ordering(self._comm, ranges(mesh.cell_ids[own] * MAX_CELL_VERTICES, mesh.sizes[own]))
        self._write("Connectivity", sides.to_slab(corners).astype("<i8"))

    def _write(self, name: str, slab: Array, skip: int = 0) -> None:
        position = self._layout.starts[name] + skip

        @writing(self._path)
        def write(piece: memoryview) -> None:
            nonlocal position
            with self._target.open("r+b") as file:
                file.seek(position)
                position += file.write(piece)

        write_slabs(self._comm, slab, write)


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
