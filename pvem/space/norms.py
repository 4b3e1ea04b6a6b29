"""Errors against an exact solution."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.quadrature import polygon_rule
from pvem.formula.calculus import derivative
from pvem.formula.expression import Node, variable
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_sum, together
from pvem.space.cells import Cells


def error_norms(cells: Cells, exact: Formula, time: float, state: Array) -> dict[str, float | None]:
    """u - P0 u_h in L2, and grad u - grad Pn u_h in the H1 seminorm. Collective."""
    space = cells.space
    slopes = [derivative(exact.node, axis, variable("step")) for axis in "xy"]
    with_slopes = exact.derived(Node("stack", (exact.node, *slopes)))
    squares = np.zeros(4)
    with together(space.comm):
        for batch in cells.batches(space.subdomain.own_cells):
            x, y, weights = polygon_rule(batch.polygons, space.order + 2)
            variables = batch.at(x, y) | {"step": 1e-4 * np.sqrt(batch.polygons.area[:, None])}
            weights = space.measure.weighted(weights, variables["x"])
            u, ux, uy = with_slopes.finite(t=time, **variables)
            dofs = state[batch.dofs]
            uh = batch.elements.values(dofs, x, y)
            uhx, uhy = batch.elements.gradient(dofs, x, y)
            integrands = (u - uh) ** 2, (ux - uhx) ** 2 + (uy - uhy) ** 2, u**2, ux**2 + uy**2
            squares += [np.vdot(weights, np.broadcast_to(values, weights.shape)) for values in integrands]
    l2, h1, l2_size, h1_size = np.sqrt(global_sum(space.comm, squares)).tolist()
    return {
        "l2": l2,
        "h1": h1,
        "l2_relative": l2 / l2_size if l2_size else None,
        "h1_relative": h1 / h1_size if h1_size else None,
    }
