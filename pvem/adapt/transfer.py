"""Carrying a field over to the next mesh, with its heat and, at order 1, within its range of values.

The field is interpolated first, which is exact for P(k). Each cell of the coarser of the two meshes then gets back the
heat that this has cost it. With an enthalpy, the functions that are interpolated are the curves G_k(u), and not u.
"""

from typing import NamedTuple

import numpy as np

from pvem.adapt.mesh import Overlaps
from pvem.adapt.pieces import PieceAssembler, interpolate
from pvem.base.arrays import Array, offsets_of, ranges
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.parallel.collective import global_range, global_sum, together
from pvem.parallel.remote import RemoteRows
from pvem.space.cells import Batch, Cells

_ROUND_OFF = 1e-15


class Field(NamedTuple):
    """This is a field on one mesh."""

    cells: Cells
    equation: Equation


def transfer(old: Field, new: Field, overlaps: Overlaps, state: State, rows: Array) -> None:
    """Set the field's part of the new `rows` from the old state. Collective."""
    comm = old.equation.comm
    space = new.cells.space
    storage = new.equation.storage
    functions = old.equation.storage.densities(space.field, state)
    assembler = PieceAssembler(old.cells.space, functions)
    old_heats = _CellHeats(old, functions.shape[1])
    with together(comm):
        for batch in old.cells.batches():
            assembler.add(batch)
            old_heats.add(batch)
    heats = old_heats(functions)
    pieces, places = assembler.sent_to(overlaps)

    functions = np.zeros((space.dofmap.n_local, functions.shape[1]))
    new_heats = _CellHeats(new, functions.shape[1])
    with together(comm):
        for batch in new.cells.batches():
            functions[batch.dofs] = interpolate(pieces, places, batch)
            new_heats.add(batch)
    values = storage.rows_for_densities(space.field, functions)

    def heats_now() -> Array:
        return new_heats(storage.densities(space.field, new.equation.state_of_rows(state.time, rows)))

    own = np.flatnonzero(space.dofmap.field_of[: len(rows)] == space.field)
    low, high = (limit[own] for limit in _limits(old, new, state))
    rows[own] = np.clip(values[own], low, high)
    defects = _defects(old, new, overlaps, heats, heats_now(), new_heats.masses)
    rows[own] += _local_correction(new, new_heats, defects, own, rows[own] - low, high - rows[own])
    rows[own] = np.clip(rows[own], low, high)
    is_own = space.subdomain.cell_owners == comm.rank
    heats = heats[old.cells.space.subdomain.own_cells]
    wanted, found, size = global_sum(comm, [heats.sum(), heats_now()[is_own].sum(), np.abs(heats).sum()])
    rows[own] = _with_heat(new.equation, own, rows[own], wanted - found, low, high, _ROUND_OFF * size)


class _CellHeats:
    """This gives the heat of each local cell, from weights on the storage's densities at its dofs."""

    def __init__(self, field: Field, densities: int) -> None:
        self._storage = field.equation.storage
        self._field = field.cells.space.field
        self._dofs = field.cells.space.dofs
        self._weights = np.zeros((len(self._dofs.cell_dofs), densities))
        self.lumped = np.zeros(len(self._weights))  # the cells' parts of the diagonal mass
        self.masses = np.zeros(len(self._dofs.offsets) - 1)

    def add(self, batch: Batch) -> None:
        elements = batch.elements
        slots = self._dofs.offsets[batch.indices, None] + np.arange(batch.dofs.shape[1])
        self.lumped[slots] = elements.lumped_mass
        self.masses[batch.indices] = elements.capacity
        self._weights[slots] = self._storage.cell_weights(self._field, batch)

    def __call__(self, functions: Array) -> Array:
        return self.by_cell((self._weights * functions[self._dofs.cell_dofs]).sum(axis=1))

    def by_cell(self, values: Array) -> Array:
        return np.add.reduceat(values, self._dofs.offsets[:-1])


def _limits(old: Field, new: Field, state: State) -> tuple[Array, Array]:
    """Return the new own rows that go with the least and the largest u. Above order 1 there are none."""
    equation = new.equation
    ones = np.ones(equation.dofmap.n_rows)
    if new.cells.space.order > 1:
        return -np.inf * ones, np.inf * ones
    fixed = equation.dirichlet.data.at(state.time)[
        equation.dofmap.field_of[equation.dirichlet.dofs] == new.cells.space.field
    ]
    values = np.append(old.cells.space.at_own_vertices(state.values), fixed)
    low, high = global_range(equation.comm, values)
    return equation.storage.rows_between(low * ones, high * ones)


def _defects(old: Field, new: Field, overlaps: Overlaps, old_heats: Array, heats: Array, masses: Array) -> Array:
    """Return the heat that each new cell lacks. The parts of an old cell share its defect by their mass."""
    comm = new.equation.comm
    subdomain = old.cells.space.subdomain
    own = subdomain.own_cells
    run = RemoteRows(comm, len(own), subdomain.mesh.cell_ids[own]).put(old_heats[own])
    before = np.add.reduceat(RemoteRows(comm, len(own), ranges(*overlaps)).get(run), offsets_of(overlaps.counts)[:-1])
    families = RemoteRows(comm, len(own), overlaps.first)
    is_own = new.cells.space.subdomain.cell_owners == comm.rank
    after, family_masses = (families.get(families.add(values * is_own)) for values in (heats, masses))
    return (before - after) * masses / family_masses


def _local_correction(new: Field, heats: _CellHeats, defects: Array, own: Array, below: Array, above: Array) -> Array:
    """A cell's defect goes to its free dofs in proportion to their mass times their room, as far as that reaches."""
    equation = new.equation
    dofs = new.cells.space.dofs
    is_bounded = new.cells.space.order == 1
    rooms = np.zeros((2, equation.dofmap.n_local))
    for room, to_limit in zip(rooms, (below, above)):
        room[own] = to_limit if is_bounded else equation.mass.unit[own]
        update_ghosts(equation.dofmap, room)
    sizes = np.diff(dofs.offsets)
    parts = heats.lumped * rooms[np.repeat(defects > 0, sizes).astype(int), dofs.cell_dofs]
    reach = heats.by_cell(parts * equation.mass.unit[dofs.cell_dofs])
    shares = np.divide(defects, np.maximum(reach, is_bounded * np.abs(defects)), out=0 * defects, where=reach > 0)
    gains = np.bincount(dofs.cell_dofs, parts * np.repeat(shares, sizes), equation.dofmap.n_local)
    return (gains / equation.mass.lumped)[own]


def _with_heat(
    equation: Equation, own: Array, rows: Array, defect: float, low: Array, high: Array, noise: float
) -> Array:
    """What is left goes to the whole mesh: first where u is off both limits, then where it has room, then evenly."""
    unit = equation.mass.unit[own]
    weights = equation.storage.times(equation.mass.unit)[own]
    for turn in range(3):
        if abs(defect) <= noise:
            break
        room = high - rows if defect > 0 else rows - low
        shape = (np.minimum(high - rows, rows - low), room, unit)[turn]
        reach = global_sum(equation.comm, float(weights @ shape))
        if 0 < reach < np.inf:
            share = defect / reach if turn == 2 else np.clip(defect / reach, -1, 1)
            rows = rows + share * shape if turn == 2 else np.clip(rows + share * shape, low, high)
            defect -= share * reach
    return rows
