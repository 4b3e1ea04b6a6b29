"""Stage rates against PETSc's own TS and MatMult on the same matrix, in million unknown-stages a second.

python scripts/benchmarks/stages.py voronoi:5000 voronoi:500000 --order 1
mpiexec -n 2 python scripts/benchmarks/stages.py
"""

import argparse

from common import COMM, best_seconds, heading, show  # isort: skip

import numpy as np
from petsc4py import PETSc

from pvem.base.work import Work
from pvem.case.load import load_case
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.spectrum import measure_spectrum
from pvem.linalg.petsc_matrix import to_petsc
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.petsc import Resources
from pvem.stepping.rkl2 import RKL2
from pvem.stepping.ssp import SSPRungeKutta

SPOT = "exp(-((x - 0.5 - 0.3*cos(2*pi*t))^2 + (y - 0.5 - 0.3*sin(2*pi*t))^2) / 0.05^2)"


def discretize(mesh: str, order: int, **equation: str) -> tuple[DiscreteCase, Stopwatch]:
    overrides = {"mesh.source": mesh, "method.order": order} | {f"equation.{k}": v for k, v in equation.items()}
    clock = Stopwatch()
    return DiscreteCase(load_case("manufactured", overrides), COMM, print, clock), clock


def ssprk3(discrete: DiscreteCase, resources: Resources) -> SSPRungeKutta:
    equation = discrete.equation(lumped=True)
    scheme = SSPRungeKutta("ssprk3", equation, measure_spectrum(equation), Work(), resources)
    scheme.set_rows(discrete.initial[: equation.dofmap.n_rows])
    return scheme


def petsc_peers(discrete: DiscreteCase, resources: Resources, dt: float, steps: int) -> tuple:
    """Three-stage Runge-Kutta in TS on u' = A u, wholly in C and with no source to add; and a bare product."""
    keep = resources.keep
    rows = discrete.space.dofmap.n_rows
    matrix = keep(to_petsc(discrete.space.dofmap, discrete.equation(lumped=True).stiffness()))
    state, product = map(keep, matrix.createVecs())
    product.array[:] = -1 / discrete.mass.lumped[:rows]
    matrix.diagonalScale(L=product)
    state.array[:] = discrete.initial[:rows]
    ts = keep(PETSc.TS().create(COMM))
    ts.setProblemType(ts.ProblemType.LINEAR)
    ts.setType("rk")
    ts.setRKType("3")
    ts.setRHSFunction(PETSc.TS.computeRHSFunctionLinear)
    ts.setRHSJacobian(PETSc.TS.computeRHSJacobianConstant, matrix)
    ts.setExactFinalTime(ts.ExactFinalTime.STEPOVER)
    ts.setTimeStep(dt)

    def step() -> None:
        ts.setMaxSteps(ts.getStepNumber() + steps)
        ts.solve(state)

    return step, lambda: [matrix.mult(state, product) for _ in range(3 * steps)]


def bandwidth() -> float:
    """Bytes a second that all ranks together read from memory."""
    first, second = np.ones(2**25), np.ones(2**25)
    return COMM.size * 2 * first.nbytes / best_seconds(lambda: first @ second)[0]


def measure(mesh: str, order: int, read_rate: float) -> None:
    with Resources() as resources:
        discrete, clock = discretize(mesh, order)
        with clock("spectrum"):
            ssp = ssprk3(discrete, resources)
        spectrum = ssp.spectrum
        entries = COMM.allreduce(discrete.mass.own_entries())
        rows = discrete.space.dofmap.n_global_rows
        dt = 1.8 / spectrum.upper_bound
        steps = max(16, int(3e8 / entries))
        legendre = RKL2(ssp.equation, spectrum, Work(), resources, 0.9, is_controlled=True)
        legendre.set_rows(ssp.rows)
        long_step = min(3 * steps, 200) ** 2 / 2.3 / spectrum.upper_bound
        works = lambda: ssp.march(0, dt, range(steps)), lambda: legendre.march(0, long_step, range(1 + steps // 67))
        seconds = best_seconds(*works, *petsc_peers(discrete, resources, dt, steps))
        stages = [3 * steps, legendre.work.applications / 6, 3 * steps, 3 * steps]
        ours, rkl2, ts, product = (rows * count / time / 1e6 for count, time in zip(stages, seconds))
    one_pass = rows * read_rate / (12 * entries + 36 * rows) / 1e6  # the matrix, its row starts and four vectors
    setup = sum(clock.seconds[phase] for phase in ("partition", "assemble", "spectrum")) * ours * 1e6 / rows
    show(mesh, order, f"{rows:,}", ours, ts, ours / ts, rkl2, product, rkl2 / product, ours / one_pass, round(setup))


def moving_source(mesh: str) -> None:
    with Resources() as resources:
        schemes = [ssprk3(discretize(mesh, 1, **equation)[0], resources) for equation in ({}, {"source": SPOT})]
        spectrum = schemes[0].spectrum
        works = [lambda scheme=scheme: scheme.march(0, 1.8 / spectrum.upper_bound, range(16)) for scheme in schemes]
        ordinary, moving = best_seconds(*works, repeats=3)
    show(mesh, moving / ordinary)


def report(meshes: list[str], order: int, spot: bool) -> None:
    with Resources() as resources:  # load the kernels before any clock runs
        ssprk3(discretize("voronoi:100", order)[0], resources)
    read_rate = bandwidth()
    heading(
        *("mesh", "order", "unknowns", "ssprk3", "TS", "ratio", "rkl2", "MatMult", "ratio"),
        *(f"ssprk3 / one pass at {read_rate / 1e9:.0f} GB/s", "set-up, in stages"),
    )
    for mesh in meshes:
        measure(mesh, order, read_rate)
    if spot:
        heading("mesh", "a stage with a moving spot, in ordinary stages")
        for mesh in meshes:
            moving_source(mesh)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("meshes", nargs="*", default=["voronoi:500000"])
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--spot", action="store_true", help="also time a source that does not separate")
    arguments = parser.parse_args()
    report(arguments.meshes, arguments.order, arguments.spot)
