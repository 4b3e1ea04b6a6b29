"""Every pair of the heat transfer features, together in one case. More ranks take a seeded share of the pairs."""

import random
from itertools import combinations, cycle

import numpy as np
import pytest
from layered_strip import EARLIER_CASE, END, FEATURES, FiniteVolumes, strip_case
from mpi4py import MPI
from support import solve

import pvem

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD

WAYS = ("ssprk3", "rkl2", "sdirk", "implicit-euler", "steady", "restart")
TOLERANCE = 1.0  # in degrees, of a solution that spans 200


def choose_runs():
    pairs = list(combinations(FEATURES, 2))
    random.Random(WORLD.size).shuffle(pairs)
    runs = list(zip(pairs[:: WORLD.size**2], cycle(WAYS)))
    return [pytest.param(set(pair), way, id="-".join([*pair, way])) for pair, way in runs]


@pytest.fixture(scope="module")
def earlier_folder(tmp_path_factory):
    folder = WORLD.bcast(tmp_path_factory.mktemp("earlier"))
    solve(EARLIER_CASE, WORLD, output__directory=folder)
    return folder


def check_heat_balance(case):
    """A step of Euler's method adds just the heat that flows in at its start."""
    dt = END / 1000
    history = solve(case, WORLD, time={"scheme": "euler", "dt": dt, "end": 8 * dt}, output__history_every=dt).history
    inflow = history["source_power"] + history["flow_surface"]
    assert len(inflow) == 9
    assert np.diff(history["heat"]) == pytest.approx(dt * inflow[:-1], rel=0, abs=1e-13 * history["heat"][0])


def solve_with_restart(case, folder):
    overrides = {"time.scheme": "rkl2", "time.tolerance": 1e-4, "output.directory": folder, "output.every": END / 2}
    with pvem.Solver(case, WORLD, overrides) as solver:
        solver.advance(END / 2)
    restarted = pvem.solve(case, WORLD, overrides=overrides, restart=True).summary
    unbroken = pvem.solve(case, WORLD, overrides=overrides, overwrite=True).summary
    assert restarted["probes"] == pytest.approx(unbroken["probes"], rel=1e-12)
    return restarted


@pytest.mark.parametrize(("features", "way"), choose_runs())
def test_a_pair_balances_heat_and_agrees_with_finite_volumes(features, way, earlier_folder, tmp_path):
    case = strip_case(features, earlier_folder)
    check_heat_balance(case)

    if way == "restart":
        summary = solve_with_restart(case, WORLD.bcast(tmp_path))
    elif way == "implicit-euler":
        summary = solve(case, WORLD, time__scheme=way, time__dt=END / 40).summary
    else:
        summary = solve(case, WORLD, time__scheme=way, time__tolerance=1e-4).summary

    if way == "steady":
        expected = FiniteVolumes(features).steady()
        assert summary["boundary_flows"]["surface"] == pytest.approx(-summary["source_power"], rel=1e-8)
    else:
        expected = FiniteVolumes(features).transient()
    means = [summary["materials"][name]["mean"] for name in ("inner", "outer")]
    assert summary["probes"] == pytest.approx(expected.probes, abs=TOLERANCE)
    assert means == pytest.approx(expected.means, abs=TOLERANCE)
