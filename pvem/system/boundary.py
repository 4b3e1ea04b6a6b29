"""Boundary conditions: which unknowns are fixed and to what, and the integrals along the other edges."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix, hstack

from pvem.arrays import Array
from pvem.case.formula import Formula
from pvem.case.physics import Boundary
from pvem.element.quadrature import gauss, lobatto, trace_basis
from pvem.parallel.numbering import Numbering
from pvem.parallel.unknowns import Unknowns
from pvem.system.edges import Edges
from pvem.system.terms import Samples


@dataclass(frozen=True)
class PointData:
    """Formulas of time, each at its own points; the values come one formula after another."""

    parts: list[tuple[Formula, dict[str, Array]]]

    def at(self, times: Array) -> Array:
        """(points, times)."""
        values = np.empty((sum(len(variables["x"]) for _, variables in self.parts), len(times)))
        start = 0
        for formula, variables in self.parts:
            stop = start + len(variables["x"])
            values[start:stop] = formula(t=times, **variables)
            start = stop
        return values

    def check(self, times: Array) -> None:
        for formula, variables in self.parts:
            formula.finite(t=times, **variables)


def fixing_entries(unknowns: Unknowns, edges: Edges, entries: Array, boundaries: Sequence[Boundary]) -> Array:
    """For each unknown: the Dirichlet entry that fixes it, or -1. Later entries win."""
    on_edges = edges.unknowns(unknowns.offsets, unknowns.of_cells, unknowns.order)
    fixing = np.full(len(unknowns.owners), -1, np.int32)
    for index, boundary in enumerate(boundaries):
        if boundary.dirichlet:
            fixing[on_edges[entries == index]] = index
    unknowns.take_from_owners(fixing)
    return fixing


class Dirichlet:
    """The values of the fixed unknowns. Collective to build."""

    def __init__(
        self, unknowns: Unknowns, numbering: Numbering, edges: Edges, fixing: Array, boundaries: Sequence[Boundary]
    ) -> None:
        on_edges = edges.unknowns(unknowns.offsets, unknowns.of_cells, unknowns.order)
        fixed = np.flatnonzero(fixing >= 0)
        fixed = fixed[np.argsort(fixing[fixed], kind="stable")]
        self.places, self.entries = numbering.place[fixed], fixing[fixed]
        where = {}
        for name, values in edges.points(lobatto(unknowns.order)[0]).items():
            coordinate = np.zeros(len(fixing))
            coordinate[on_edges] = values
            unknowns.take_from_owners(coordinate)
            where[name] = coordinate[fixed, None]
        self.data = PointData(
            [
                (boundary.value, {name: values[self.entries == index] for name, values in where.items()})
                for index, boundary in enumerate(boundaries)
                if boundary.dirichlet
            ]
        )

    def impose(self, state: Array, time: float) -> None:
        if len(self.places):
            state[self.places] = self.data.at(np.array([time]))[:, 0]


def edge_samples(edges: Edges, numbering: Numbering, order: int, labels: dict[str, Array]) -> Samples:
    positions, weights = gauss(order + 1)
    variables = edges.points(positions) | edges.normals()
    variables |= {name: values[edges.cells, None] for name, values in labels.items()}
    table = np.tile(trace_basis(order, positions), (len(edges.sides), 1, 1))
    unknowns = np.ascontiguousarray(edges.unknowns(numbering.offsets, numbering.of_cells, order))
    return Samples(unknowns, table, edges.length[:, None] * weights, variables)


def edge_load(natural: Sequence[tuple[Formula, Samples]], size: int) -> tuple[PointData, coo_matrix]:
    """The data of flux and Robin edges, and the matrix that integrates them into a load."""
    parts, matrices = [], [coo_matrix((size, 0))]
    for formula, samples in natural:
        shape = samples.weights.shape
        parts.append(
            (formula, {name: np.broadcast_to(v, shape).reshape(-1, 1) for name, v in samples.variables.items()})
        )
        points = np.arange(samples.weights.size).reshape(*shape, 1)
        rows, columns = (index.ravel() for index in np.broadcast_arrays(samples.unknowns[:, None], points))
        entries = (samples.table * samples.weights[..., None]).ravel()
        matrices.append(coo_matrix((entries, (rows, columns)), shape=(size, points.size)))
    return PointData(parts), hstack(matrices, format="coo")
