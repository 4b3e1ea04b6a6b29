"""Errors against an exact solution."""

import numpy as np

from pvem.arrays import Array
from pvem.case.calculus import derivative
from pvem.case.expression import Node, variable
from pvem.case.formula import Formula
from pvem.element.quadrature import polygon_rule
from pvem.parallel.collective import together, total
from pvem.system.cells import Cells


def errors(cells: Cells, exact: Formula, time: float, state: Array) -> dict[str, float | None]:
    """u - P0 u_h in L2, and grad u - grad Pn u_h in the H1 seminorm. Collective."""
    slopes = [derivative(exact.node, axis, variable("step")) for axis in "xy"]
    with_slopes = exact.derived(Node("stack", (exact.node, *slopes)))
    squares = np.zeros(4)
    with together(cells.subdomain.comm):
        for batch in cells.batches(cells.subdomain.own_cells):
            x, y, weights = polygon_rule(batch.polygons, cells.method.order + 2)
            variables = batch.at(x, y) | {"t": time, "step": 1e-4 * np.sqrt(batch.polygons.area[:, None])}
            u, ux, uy = with_slopes.finite(**variables)
            unknowns = state[batch.unknowns]
            uh, (uhx, uhy) = batch.elements.values(unknowns, x, y), batch.elements.gradient(unknowns, x, y)
            integrands = (u - uh) ** 2, (ux - uhx) ** 2 + (uy - uhy) ** 2, u**2, ux**2 + uy**2
            squares += [np.vdot(weights, np.broadcast_to(values, weights.shape)) for values in integrands]
    l2, h1, l2_size, h1_size = np.sqrt(total(cells.subdomain.comm, squares)).tolist()
    return {
        "l2": l2,
        "h1": h1,
        "l2_relative": l2 / l2_size if l2_size else None,
        "h1_relative": h1 / h1_size if h1_size else None,
    }
