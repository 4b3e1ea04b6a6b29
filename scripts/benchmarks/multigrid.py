"""Iterations of conjugate gradients with multigrid on `nafems-t4`, to a residual of 1e-12. Also under mpiexec."""

import argparse
import time

from common import COMM, heading, show  # isort: skip

from petsc4py import PETSc

import pvem
from pvem.linalg.linear_solver import LinearSolver

UNKNOWNS_A_CELL = {1: 2, 2: 6, 3: 11, 4: 17}  # on Voronoi meshes


class Meter:
    """Counts the iterations of all solves, refinements included, and the processor time in them and their set-up."""

    def __init__(self) -> None:
        self.iterations = 0
        self.seconds = 0.0
        for name in ("prepare", "_iterate"):
            setattr(LinearSolver, name, self._metered(getattr(LinearSolver, name), counts=name == "_iterate"))

    def _metered(self, method, counts: bool):
        def metered(solver, *arguments):
            began = time.process_time()
            result = method(solver, *arguments)
            self.seconds += time.process_time() - began
            self.iterations += solver.ksp.getIterationNumber() * counts
            return result

        return metered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, nargs="+", default=[200_000, 2_000_000])
    parser.add_argument("--orders", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--contrasts", type=float, nargs="+", default=[1, 1e4], help="of K, in a chequer of 4 x 7")
    parser.add_argument("--pc", default="mg", help="PETSc's -pc_type")
    parser.add_argument("--gamg", action="store_true", help="as if PETSc had no hypre")
    arguments = parser.parse_args()
    PETSc.Options()["pvem_pc_type"] = arguments.pc
    if arguments.gamg:
        pvem.linalg.linear_solver._has = lambda package: False
    meter = Meter()
    heading("unknowns", "order", "contrast", "iterations", "set-up and solve, s")
    for unknowns in arguments.unknowns:
        for order in arguments.orders:
            overrides = {"mesh.source": f"voronoi:{unknowns // UNKNOWNS_A_CELL[order]}", "method.order": order}
            for contrast in arguments.contrasts:
                chequer = {"where": "sin(20*x) * sin(20*y) > 0", "conductivity": 52 * contrast}
                meter.iterations = 0
                meter.seconds = 0.0
                overrides["material"] = [{"conductivity": 52}, chequer]
                found = pvem.solve("nafems-t4", COMM, overrides=overrides).summary
                show(f"{found['dofs']:,}", order, contrast, meter.iterations, meter.seconds)
