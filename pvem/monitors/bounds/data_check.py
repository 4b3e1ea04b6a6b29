"""Whether a case's own data keep within `method.bounds`."""

from typing import Any

import numpy as np

from pvem.base.arrays import Array, group_of
from pvem.base.errors import InputError
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.discrete_field import DiscreteField
from pvem.equation.equation import Equation
from pvem.equation.terms.base import PointLoad
from pvem.equation.terms.strong_form import StrongForm
from pvem.monitors.bounds.limiter import SIGNS
from pvem.parallel.collective import global_max, global_sum
from pvem.space.dirichlet import joined

_NOISE = 1e-11  # of the solution's size: an excess below it is round-off
_VISIBLE = 1e-7  # of that size: how far the data must be able to carry u past a bound within the run
_WORDS = ("below", "above")
_REMEDY = "widen the bounds, or keep it within them"


class DataCheck:
    """This finds whether the data of a field leave its lower bound, side 0, or its upper. It is collective.

    By the maximum principle, u can first pass a bound b only at a Dirichlet value, or where the sources, reactions and
    boundary fluxes point outwards at u = b.
    """

    def __init__(self, discrete: DiscreteCase, field: DiscreteField, equation: Equation) -> None:
        form = StrongForm(equation.terms, field.space.field, f"{discrete.case.origin}: method.bounds cannot be used")
        self._source, self._reaction = form.volume_rates()
        assert field.physics.bounds is not None
        self._discrete = discrete
        self._field = field
        self._bounds = field.physics.bounds
        self._size = discrete.scales[field.space.field].size
        self._dofs = field.space.dofs.node_dofs
        self._rows = self._dofs[self._dofs < field.space.dofmap.n_rows]
        self._dirichlet = joined(list(field.dirichlet.values()))  # in the order of `space.fixed`
        self._values_move = self._dirichlet.data.changes_in_time

    def check_start(self) -> None:
        self.check_rows(self._discrete.initial, self._field.physics.initial.key)
        for side in (0, 1):
            if fault := self._fixed_outside(side, 0.0):
                raise InputError(f"{fault}; {_REMEDY}")

    def check_rows(self, rows: Array, what: str) -> None:
        for side in (0, 1):
            excess, _, place = self._worst(self._rows, self._excess(side, rows[self._rows]))
            if excess > _NOISE * self._size:
                value = self._bounds[side] - SIGNS[side] * excess
                raise InputError(f"{what} is {value:.9g} at {place}, {self._beyond(side)}; {_REMEDY}")

    def _fixed_outside(self, side: int, time: float) -> str:
        fixed = self._field.space.fixed
        excesses = self._excess(side, self._dirichlet.data.at(time))
        if not global_max(self._discrete.comm, excesses.max(initial=0.0)) > _NOISE * self._size:
            return ""
        excess, entry, place = self._worst(fixed.dofs, excesses, fixed.entries)
        key = self._field.physics.boundaries[entry].formulas[0].key
        value = self._bounds[side] - SIGNS[side] * excess
        return f"{key} is {value:.9g} at {place} and t = {time:.6g}, {self._beyond(side)}"

    def fixed_values(self, side: int, time: float) -> str:
        fault = self._values_move and np.isfinite(self._bounds[side]) and self._fixed_outside(side, time)
        return self._warning(fault) if fault else ""

    def pushes(self, side: int, equation: Equation, time: float, state: Array) -> str:
        """Return a warning if a term drives the unlimited `state` outwards. This overwrites that state."""
        terms = [term for term in equation.terms if not term.is_conservative]
        if not terms:
            return ""
        physics = self._field.physics
        rows = self._rows[self._excess(side, state[self._rows]) > _NOISE * self._size]
        state[self._dofs] = self._bounds[side]
        in_cells = np.zeros(len(state))
        elsewhere = np.zeros(len(state))
        for term in terms:
            if isinstance(term, PointLoad) and term.boundary is None:
                elsewhere += abs(term.matrix) @ term.data.at(time)
            else:
                term.add_rhs(elsewhere if term.boundary is not None else in_cells, time, state)
        # A basis function is negative in parts of a cell, so a load may point against its source. Such a load counts
        # only if the formula agrees at the vertex, or, for a source too narrow to show there, if its whole power does.
        counts = self._formula_pushes(side, rows, time, state)
        if self._source and not self._reaction:
            counts |= SIGNS[side] * global_sum(equation.comm, in_cells[self._rows].sum()) < 0
        outwards = -SIGNS[side] * (elsewhere[rows] + np.where(counts, in_cells[rows], 0))
        reach = outwards / equation.mass.lumped[rows] * self._discrete.case.settings.time.duration
        if not global_max(equation.comm, np.nan_to_num(reach).max(initial=0.0)) > _VISIBLE * self._size:
            return ""
        place = self._worst(rows, np.nan_to_num(reach))[2]
        return self._warning(
            f"{self._discrete.case.origin}: at {place} and t = {time:.6g}, a source, reaction or boundary flux drives "
            f"{physics.name} {self._beyond(side)}"
        )

    def _formula_pushes(self, side: int, rows: Array, time: float, state: Array) -> Array:
        """Tell whether source + reaction points outwards at each of these rows, in any of the cells around it."""
        space = self._field.space
        if not (self._source or self._reaction):
            return np.zeros(len(rows), bool)
        is_marked = np.zeros(len(state), bool)
        is_marked[rows] = True
        corners = np.flatnonzero(is_marked[space.dofs.cell_dofs])
        cells = group_of(space.dofs.offsets, corners)
        x, y = space.subdomain.mesh.points[space.subdomain.mesh.connectivity[corners]].T
        variables: dict[str, Any] = {name: values[cells] for name, values in space.cell_labels.items()}
        variables |= {"t": time, "x": x, "y": y}
        for name, index in space.fields_by_variable.items():
            variables[name] = state[space.dofmap.fields[index].cell_dofs[corners]]
        source = self._source(**variables) if self._source else 0.0
        reaction = self._reaction(**variables) if self._reaction else 0.0
        is_outward = -SIGNS[side] * (source + reaction) > 1e-9 * np.abs(source)
        is_marked[rows] = False
        is_marked[space.dofs.cell_dofs[corners[np.broadcast_to(is_outward, corners.shape)]]] = True
        return is_marked[rows]

    def _excess(self, side: int, u: Array) -> Array:
        return SIGNS[side] * (self._bounds[side] - u)

    def _beyond(self, side: int) -> str:
        return f"{_WORDS[side]} the {self._bounds[side]:.9g} of method.bounds"

    def _warning(self, fault: str) -> str:
        return (
            f"{fault}; the data themselves leave the bounds, so the limited result is no solution of the equation "
            "there: widen the bounds, or check the data"
        )

    def _worst(self, dofs: Array, values: Array, labels: Array | None = None) -> tuple[float, int, str]:
        """Return the largest of the values at these dofs on any rank, with its label and its place."""
        space = self._field.space
        worst = (-np.inf, 0, "")
        if len(dofs):
            index = values.argmax()
            x, y = space.subdomain.mesh.points[np.argmax(space.dofs.vertex_dofs == dofs[index])]
            worst = (float(values[index]), 0 if labels is None else int(labels[index]), f"({x:.6g}, {y:.6g})")
        return max(space.comm.allgather(worst))
