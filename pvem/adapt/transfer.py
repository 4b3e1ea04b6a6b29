"""Carrying a field over to the next mesh, with its heat and, at order 1, within its range of values.

The field is interpolated first, which is exact for P(k). Each cell of the coarser of the two meshes then gets back the
heat that this has cost it. With an enthalpy, the functions that are interpolated are the curves G_k(u), and not u.
"""

from typing import NamedTuple

import numpy as np

from pvem.adapt.mesh import Overlaps
from pvem.adapt.pieces import PieceAssembler, interpolate
from pvem.base.arrays import Array, offsets_of, ranges
from pvem.case.physics import Physics
from pvem.dofs.ghosted import Ghosted, update_ghosts
from pvem.equation.enthalpy import EnthalpyAssembler
from pvem.equation.equation import Operator
from pvem.parallel.collective import global_range, global_sum, together
from pvem.parallel.petsc import Resources
from pvem.parallel.remote import RemoteRows
from pvem.space.cells import Batch, Cells

_ROUND_OFF = 1e-15


class Field(NamedTuple):
    """On one mesh."""

    cells: Cells
    physics: Physics
    operator: Operator


def transfer(
    old: Field, new: Field, overlaps: Overlaps, time: float, state: Array, old_rows: Array, rows: Array
) -> None:
    """Set the field's part of the new `rows`, from the complete state at `time` and the old rows. Collective."""
    comm = old.operator.comm
    space = new.cells.space
    functions = _functions(old, state, old_rows)
    assembler = PieceAssembler(old.cells.space, functions)
    old_heats = _CellHeats(old)
    with together(comm):
        for batch in old.cells.batches():
            assembler.add(batch)
            old_heats.add(batch)
    heats = old_heats(functions)
    pieces, places = assembler.sent_to(overlaps)

    functions = np.zeros((space.dofmap.n_local, functions.shape[1]))
    new_heats = _CellHeats(new)
    with together(comm):
        for batch in new.cells.batches():
            functions[batch.dofs] = interpolate(pieces, places, batch)
            new_heats.add(batch)
    enthalpy = new.operator.enthalpy
    values = enthalpy.heats_of(functions, space.field) / new.operator.mass.lumped if enthalpy else functions[:, 0]

    def heats_now() -> Array:
        return new_heats(_functions(new, _completed(new.operator, rows, time), rows))

    own = np.flatnonzero(space.dofmap.field_of[: len(rows)] == space.field)
    low, high = (limit[own] for limit in _limits(old, new, state, time))
    rows[own] = np.clip(values[own], low, high)
    defects = _defects(old, new, overlaps, heats, heats_now(), new_heats.masses)
    rows[own] += _local_correction(new, new_heats, defects, own, rows[own] - low, high - rows[own])
    rows[own] = np.clip(rows[own], low, high)
    is_own = space.subdomain.cell_owners == comm.rank
    heats = heats[old.cells.space.subdomain.own_cells]
    wanted, found, size = global_sum(comm, [heats.sum(), heats_now()[is_own].sum(), np.abs(heats).sum()])
    rows[own] = _with_heat(new.operator, own, rows[own], wanted - found, low, high, _ROUND_OFF * size)


class _CellHeats:
    """The heat of each local cell, as weights on the functions at its dofs."""

    def __init__(self, field: Field) -> None:
        self._operator = field.operator
        self._dofs = field.cells.space.dofs
        enthalpy = field.operator.enthalpy
        self._curves = enthalpy and EnthalpyAssembler(field.cells, field.physics.materials)
        functions = len(enthalpy.curves_of_fields[field.cells.space.field]) if enthalpy else 1
        self._weights = np.zeros((len(self._dofs.cell_dofs), functions))
        self.lumped = np.zeros(len(self._weights))  # the cells' parts of the diagonal mass
        self.masses = np.zeros(len(self._dofs.offsets) - 1)

    def add(self, batch: Batch) -> None:
        elements = batch.elements
        slots = self._dofs.offsets[batch.indices, None] + np.arange(batch.dofs.shape[1])
        self.lumped[slots] = elements.lumped_mass
        self.masses[batch.indices] = elements.capacity
        if self._curves:
            for curve, inside, weights in self._curves.cell_weights(batch):
                self._weights[slots[inside], curve] = weights
        elif self._operator.is_lumped or elements.order > 1:  # above order 1 the two masses agree on the function 1
            self._weights[slots, 0] = elements.lumped_mass * self._operator.mass.unit[batch.dofs]
        else:
            self._weights[slots, 0] = elements.capacity[:, None] * elements.l2_projector[:, 0]

    def __call__(self, functions: Array) -> Array:
        return self.by_cell((self._weights * functions[self._dofs.cell_dofs]).sum(axis=1))

    def by_cell(self, values: Array) -> Array:
        return np.add.reduceat(values, self._dofs.offsets[:-1])


def _functions(field: Field, state: Array, rows: Array) -> Array:
    """u, or with an enthalpy each G_k(u), at every local dof: shape (n_local, n)."""
    operator = field.operator
    enthalpy = operator.enthalpy
    if enthalpy is None:
        return state[:, None].copy()
    shares = np.zeros(len(state))
    shares[: len(rows)] = enthalpy.melted_shares(state[: len(rows)], rows, np.arange(len(rows)))
    update_ghosts(operator.dofmap, shares)
    return enthalpy.curve_heats(state[:, None], shares[:, None], enthalpy.curves_of_fields[field.cells.space.field])


def _completed(operator: Operator, rows: Array, time: float) -> Array:
    with Resources() as resources:
        state = Ghosted(operator.dofmap, resources)
        state.rows[:] = rows
        return operator.complete(state, time)


def _limits(old: Field, new: Field, state: Array, time: float) -> tuple[Array, Array]:
    """Of the new own rows: those that go with the least and the largest u. Above order 1 there are none."""
    operator = new.operator
    ones = np.ones(operator.dofmap.n_rows)
    if new.cells.space.order > 1:
        return -np.inf * ones, np.inf * ones
    fixed = operator.dirichlet.data.at(time)[operator.dofmap.field_of[operator.dirichlet.dofs] == new.cells.space.field]
    values = np.append(old.cells.space.at_own_vertices(state), fixed)
    low, high = global_range(operator.comm, values)
    if operator.enthalpy:  # the next number lies past a sharp melting point, and so allows for all the latent heat
        high = np.nextafter(high, np.inf)
    return operator.rows_for(low * ones), operator.rows_for(high * ones)


def _defects(old: Field, new: Field, overlaps: Overlaps, old_heats: Array, heats: Array, masses: Array) -> Array:
    """The heat that each new cell lacks. The parts of an old cell share its defect by their mass."""
    comm = new.operator.comm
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
    operator = new.operator
    dofs = new.cells.space.dofs
    is_bounded = new.cells.space.order == 1
    rooms = np.zeros((2, operator.dofmap.n_local))
    for room, to_limit in zip(rooms, (below, above)):
        room[own] = to_limit if is_bounded else operator.mass.unit[own]
        update_ghosts(operator.dofmap, room)
    sizes = np.diff(dofs.offsets)
    parts = heats.lumped * rooms[np.repeat(defects > 0, sizes).astype(int), dofs.cell_dofs]
    reach = heats.by_cell(parts * operator.mass.unit[dofs.cell_dofs])
    shares = np.divide(defects, np.maximum(reach, is_bounded * np.abs(defects)), out=0 * defects, where=reach > 0)
    gains = np.bincount(dofs.cell_dofs, parts * np.repeat(shares, sizes), operator.dofmap.n_local)
    return (gains / operator.mass.lumped)[own]


def _with_heat(
    operator: Operator, own: Array, rows: Array, defect: float, low: Array, high: Array, noise: float
) -> Array:
    """What is left goes to the whole mesh: first where u is off both limits, then where it has room, then evenly."""
    unit = operator.mass.unit[own]
    weights = operator.times_mass(operator.mass.unit)[own]
    for turn in range(3):
        if abs(defect) <= noise:
            break
        room = high - rows if defect > 0 else rows - low
        shape = (np.minimum(high - rows, rows - low), room, unit)[turn]
        reach = global_sum(operator.comm, float(weights @ shape))
        if 0 < reach < np.inf:
            share = defect / reach if turn == 2 else np.clip(defect / reach, -1, 1)
            rows = rows + share * shape if turn == 2 else np.clip(rows + share * shape, low, high)
            defect -= share * reach
    return rows
