"""Features together in one strip: each entry of the manual's table, and every other pair of the physical features.

One rank runs them all, and more ranks a seeded share.
"""

import random
import re
from functools import cache
from itertools import combinations, cycle

import numpy as np
import pytest
from layered_strip import EARLIER_CASE, END, METHODS, PHYSICS, FiniteVolumes, strip_case
from mpi4py import MPI
from scipy.integrate import simpson
from support import ROOT, solve

import pvem

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3, 4)]
WORLD = MPI.COMM_WORLD

# The balance of an adaptive run is an integral over time, for which implicit-euler is too coarse.
ACCURATE_WAYS = ("ssprk3", "rkl2", "sdirk", "auto", "restart")
TOLERANCE = 1.0  # in degrees, of a solution that spans 200

# The manual's names for the features of the strip.
NAMES = {
    "Orders 2 to 4": "order_2",
    "steady": "steady",
    "adapt": "adapt",
    "Several fields": "two_fields",
    "Bounds": "bounds",
    "Periodic sides": "periodic",
    "Axisymmetry": "axisymmetry",
    "Conductivity in u": "conductivity_in_u",
    "Capacity in u": "capacity_in_u",
    "Latent heat": "melting_range",
    "Radiation": "radiation",
    "Contact": "contact",
    "Tables": "tables",
    "Point source": "point_source",
    "Reaction": "material_reaction",
    "Starting from a result": "initial_from",
    "Shapes": "shapes",
    "Mesh size": "mesh_size",
    "Floor lumping": "floor_lumping",
}


def table_entries(wanted):
    """The pairs of features for which the manual's table has that word."""
    lines = [line for line in (ROOT / "docs/features.md").read_text().splitlines() if line.startswith("| ")]
    columns, *rows = ([re.sub(r"\(.*\)|[][`*]", "", cell).strip() for cell in line.split("|")[1:-1]] for line in lines)
    entries = [(row[0], column, entry) for row in rows for column, entry in zip(columns[1:], row[1:])]
    assert {entry for _, _, entry in entries} == {"yes", "no", ""}
    return [(NAMES[row], NAMES[column]) for row, column, entry in entries if entry == wanted]


def groups_that_cover(pairs):
    """Few groups of three features, such that each pair lies in one of them. A run then serves for up to three."""
    left = {frozenset(pair) for pair in pairs}
    groups = list(combinations(PHYSICS, 3))

    def covered_by(group):
        return left & {frozenset(pair) for pair in combinations(group, 2)}

    while left:
        best = max(groups, key=lambda group: len(covered_by(group)))
        left -= covered_by(best)
        yield best


def all_runs():
    """Each run is some features, and a way to solve them."""
    entries = table_entries("yes")
    in_time = [pair for pair in entries if "steady" not in pair]
    steady = [(set(pair) - {"steady"}, "steady") for pair in entries if "steady" in pair]
    others = [pair for pair in combinations(PHYSICS, 2) if set(pair) not in map(set, in_time)]
    groups = list(groups_that_cover(others))
    shuffler = random.Random(WORLD.size)
    shuffler.shuffle(in_time)
    shuffler.shuffle(groups)
    runs = [
        *steady,
        *zip([pair for pair in in_time if "adapt" in pair], cycle(ACCURATE_WAYS)),
        *zip([pair for pair in in_time if "adapt" not in pair], cycle([*ACCURATE_WAYS, "implicit-euler"])),
        *zip(groups, cycle([*ACCURATE_WAYS, "implicit-euler", "steady"])),
    ]
    shuffler.shuffle(runs)
    return [(set(features), way) for features, way in runs]


RUNS = all_runs()
SHARE = [pytest.param(features, way, id="-".join([*sorted(features), way])) for features, way in RUNS[:: WORLD.size**2]]


@pytest.fixture(scope="module")
def earlier_folder(tmp_path_factory):
    folder = WORLD.bcast(tmp_path_factory.mktemp("earlier"))
    solve(EARLIER_CASE, WORLD, output__directory=folder)
    return folder


def settings_of(way):
    if way == "implicit-euler":
        return {"scheme": way, "end": END, "dt": END / 40}
    return {"scheme": "rkl2" if way == "restart" else way, "end": END, "tolerance": 1e-4}


def inflow_of(history):
    return history["source_power"] + history["flow_surface"]


def check_exact_balance(solver):
    """A step of Euler's method adds just the heat that flows in at its start."""
    dt = END / 4000
    solver.reset({"time": {"scheme": "euler", "dt": dt, "end": 8 * dt}, "output.history_every": dt})
    solver.advance()
    history = solver.result().history
    inflow = inflow_of(history)
    assert len(inflow) == 9
    assert np.diff(history["heat"]) == pytest.approx(dt * inflow[:-1], rel=0, abs=1e-13 * history["heat"][0])


def check_balance_across_meshes(history):
    """The flows jump a little with each new mesh, so their integral over the run is known only so well."""
    gain = history["heat"][-1] - history["heat"][0]
    assert gain == pytest.approx(simpson(inflow_of(history), x=history["time"]), rel=2e-3)


def leave_a_checkpoint(solver, case, folder):
    """Run the first half of the case again, into a folder. Closing the solver then saves the checkpoint."""
    solver.reset({"time": case["time"], "output": case["output"] | {"directory": str(folder)}})
    solver.advance(END / 2)


@cache
def reference(physics, is_steady):
    volumes = FiniteVolumes(physics)
    return volumes.steady() if is_steady else volumes.transient()


def check_answer(summary, features, way):
    expected = reference(frozenset(features).intersection(PHYSICS), way == "steady")
    for field in summary["fields"].values():
        means = [field["materials"][name]["mean"] for name in ("inner", "outer")]
        assert field["probes"] == pytest.approx(expected.probes, abs=TOLERANCE)
        assert means == pytest.approx(expected.means, abs=TOLERANCE)


@pytest.mark.parametrize(("features", "way"), SHARE)
def test_features_balance_their_heat_and_agree_with_finite_volumes(features, way, earlier_folder, tmp_path):
    folder = WORLD.bcast(tmp_path)
    case = strip_case(features, earlier_folder) | {"time": settings_of(way)}
    if way == "restart":
        case["output"]["every"] = END / 2
    if "adapt" in features:
        case["output"]["history_every"] = END / 16
    with pvem.Solver(case, WORLD) as solver:
        solver.advance()
        result = solver.result()
        if "adapt" not in features:
            check_exact_balance(solver)
        if way == "restart":
            leave_a_checkpoint(solver, case, folder)
    summary = result.summary

    if way == "steady":
        assert summary["boundary_flows"]["surface"] == pytest.approx(-summary["source_power"], rel=1e-8)
    elif "adapt" in features:
        assert summary["adapt"]["levels"] or summary["adapt"]["remeshings"], "the mesh never changed"
        check_balance_across_meshes(result.history)
    if way == "restart":
        assert (folder / "checkpoint.pvem").exists()
        restarted = solve(case, WORLD, output__directory=folder, restart=True)
        assert restarted.summary["probes"] == pytest.approx(summary["probes"], rel=1e-12)
    # As the manual says, floor lumping does not converge above order 1.
    if features != {"floor_lumping", "order_2"}:
        check_answer(summary, features, way)


@pytest.mark.parametrize("pair", table_entries("no"), ids="-".join)
def test_a_pair_that_the_manual_rules_out_is_refused(pair, earlier_folder):
    case = strip_case(set(pair), earlier_folder)
    with pytest.raises(pvem.InputError, match=r"order 1 only|does not work with|cannot keep the heat"):
        solve(case, WORLD, time__scheme="steady" if "steady" in pair else "auto")


def test_the_runs_leave_out_no_pair():
    together = {frozenset(pair) for features, way in RUNS for pair in combinations([*features, way], 2)}
    assert {frozenset(pair) for pair in [*combinations(PHYSICS, 2), *table_entries("yes")]} <= together
    assert set(NAMES.values()) <= {*PHYSICS, *METHODS, "steady"}
