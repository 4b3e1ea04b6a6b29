"""Several fields on any number of ranks, and reactions inside the wavefront."""

import numpy as np
import pytest
from mpi4py import MPI
from support import discretize, figures, solve

from pvem.base.work import Work
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.spectral_bound import stiffness_bound

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3)]
WORLD = MPI.COMM_WORLD

COUPLED = {
    "mesh": {"source": "voronoi:60", "interfaces": ["x = 0.5"]},
    "material": [
        {"name": "a", "conductivity": {"u": "0.2 + v^2", "v": 0.1, "w": 0}},
        {"name": "b", "where": "x > 0.5", "conductivity": 0.05, "capacity": {"w": 3}, "reaction": {"w": "-w"}},
    ],
    "boundary": [
        {"field": "u", "tag": "left", "dirichlet": "1 + t"},
        {"field": ["v", "w"], "tag": "top", "flux": "u - v*w"},
    ],
    "contact": {"field": "v", "between": ["a", "b"], "conductance": 2},
    "point_source": {"field": "w", "at": [0.7, 0.3], "power": 1},
    "equation": {"fields": ["u", "v", "w"], "reaction": {"u": "-u*v", "v": "u*v - w"}, "initial": {"u": 1, "v": "y"}},
    "time": {"end": 0.02, "tolerance": 1e-3},
    "output": {"probes": [[0.4, 0.4]]},
}


@pytest.mark.parametrize(("scheme", "order"), [("ssprk3", 1), ("rkl2", 2), ("sdirk", 1)])
@pytest.mark.mpi(min_size=2)
def test_the_answer_is_that_of_one_rank(scheme, order):
    ours, serial = (solve(COUPLED, comm, time__scheme=scheme, method__order=order) for comm in (WORLD, MPI.COMM_SELF))
    expected = figures(serial.summary | {"operator_applications": 0})
    accuracy = 1e-7 if scheme == "sdirk" else 1e-11
    assert figures(ours.summary | {"operator_applications": 0}) == pytest.approx(expected, rel=accuracy, abs=accuracy)
    assert np.concatenate(WORLD.allgather(ours.fields["v"])) == pytest.approx(serial.fields["v"], abs=accuracy)


def test_reactions_in_the_wavefront_agree_with_plain_euler_steps(resources):
    """Between them the formulas have every operation of the kernel."""
    from pvem.stepping.stages import Program, StageRunner

    reaction = {
        "u": "sin(9*t)*min(u, v) - exp(-u^2)/(2 + x*t) + (x > 0.3)*abs(v)^1.5 + sqrt(1 + u^2)",
        "v": "where(u < 0.1, log(2 + v^2), tanh(u)) - (v <= u)*max(u, 0.2)*erf(y)",
    }
    case = {
        "mesh": {"source": "voronoi:3000"},
        "boundary": {"field": "u", "tag": "left", "dirichlet": "1 + 100*t"},
        "equation": {"fields": ["u", "v"], "reaction": reaction, "initial": {"u": "sin(40*x*y)", "v": "cos(30*y)"}},
        "time": {"end": 1},
    }
    discrete = discretize(case, WORLD)
    equation = discrete.equation(lumped=True)
    rows = equation.dofmap.n_rows
    runner = StageRunner(equation, Work(), resources)
    assert not runner._stagewise and runner._workspace.schedule.depth.any()
    state = discrete.initial.copy()
    runner.states[0].rows[:] = state[:rows]
    dt = 1 / stiffness_bound(equation)
    times = dt * np.arange(37)
    for time in times:
        update_ghosts(equation.dofmap, state)
        equation.dirichlet.impose(state, time)
        state[:rows] += dt * equation.rhs(time, state)[:rows] / equation.mass.lumped[:rows]
    sources = np.arange(len(times)) % 2
    runner.run(Program(sources, 1 - sources, np.full(len(times), dt), np.eye(4)[sources], times))
    assert runner.states[1].rows == pytest.approx(state[:rows], abs=1e-12)
