"""Sweeps of many stages against plain Euler steps with SciPy's product, on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from support import discretize

from pvem.base.work import Work
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.spectral_bound import stiffness_bound

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD

WALLS = [{"tag": "left", "dirichlet": "1 + 1e3*t*y"}, {"tag": "top", "robin": {"coefficient": 30, "ambient": 1}}]
TWO_HALVES = {"source": "voronoi:1500", "interfaces": ["x = 0.5"]}
CASES = {
    "a term waits on the boundary": {
        "mesh": {"source": "voronoi:2500"},
        "boundary": [*WALLS, {"tag": "right", "flux": "-u^3"}],
    },
    "contact": {"mesh": TWO_HALVES, "boundary": WALLS, "contact": [{"where": "x == 0.5", "conductance": 50}]},
    "half of the cells wait": {
        "mesh": {"source": "quad:30x12"},
        "material": [{"conductivity": 1}, {"where": "x > 0.5", "conductivity": "1/(1 + u^2)"}],
    },
    "a cell meets itself": {"mesh": {"source": "quad:300x1", "box": [0, 1, 0, 0.004], "periodic": ["x", "y"]}},
    "two fields": {
        "mesh": {"source": "voronoi:300"},
        "material": {"conductivity": {"u": 1, "v": 0.3}},
        "equation": {"fields": ["u", "v"], "reaction": {"u": "v - u^3", "v": "-x*u"}},
    },
}


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_sweeps_agree_with_euler_steps(resources, name, order):
    from pvem.stepping.stages import Program, StageRunner

    case = CASES[name] | {"method": {"order": order}, "time": {"end": 1}}
    equation = discretize(case, WORLD).equation(lumped=True)
    rows = equation.dofmap.n_rows
    runner = StageRunner(equation, Work(), resources)
    state = np.zeros(equation.dofmap.n_local)
    state[:rows] = runner.states[0].rows[:] = np.random.default_rng(WORLD.rank).random(rows)
    dt = 1 / stiffness_bound(equation)
    times = dt * np.arange(35)
    stiffness = equation.stiffness()
    for time in times:
        update_ghosts(equation.dofmap, state)
        equation.dirichlet.impose(state, time)
        rhs = -stiffness @ state
        for term in (*equation.loads, *equation.other_terms):
            term.add_rhs(rhs, time, state)
        state[:rows] += dt * rhs[:rows] / equation.mass.lumped[:rows]
    sources = np.arange(len(times)) % 2
    runner.run(Program(sources, 1 - sources, np.full(len(times), dt), np.eye(4)[sources], times))
    assert runner.states[1].rows == pytest.approx(state[:rows], abs=1e-12)
