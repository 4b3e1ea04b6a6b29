import csv
import json
import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import DATA, ROOT

from pvem.cli.main import main
from pvem.mesh.generators import count_cells, generate
from pvem.studies.scaling.cores import Seat, is_oversubscribed, my_seat
from pvem.studies.scaling.measure import measure_point
from pvem.studies.scaling.plan import grown, read_plan
from pvem.studies.scaling.results import PHASES, rows_of

QUICK = ("--steps=12", "--repeats=1")
NO_LAUNCH = ("--launcher=false",)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(*arguments):
    return main(["study", "scaling", *map(str, arguments)])


def table(folder="scaling"):
    with open(f"{folder}/scaling.csv") as file:
        return {int(row["ranks"]): row for row in csv.DictReader(file)}


@pytest.fixture
def made_up(tmp_path):
    """Write a study in which every phase of a point takes the given seconds, and return its rows by rank count."""

    def write(points, weak=False):
        folder = tmp_path / "scaling"
        folder.mkdir(exist_ok=True)
        plan = json.loads((DATA / "scaling-v1/study.json").read_text())
        (folder / "study.json").write_text(json.dumps(plan | {"weak": weak, "meshes": dict.fromkeys(points)}))
        for ranks, point in points.items():
            if isinstance(point, str):
                (folder / f"ranks-{ranks}.log").write_text(point)
                continue
            record = json.loads((DATA / "scaling-v1/ranks-1.json").read_text())
            record |= {"dofs": 1000, "operator_applications": 30, "processor_share": 1} | point
            record["seconds"] = dict.fromkeys(PHASES, point["seconds"]) | {"halo_wait": point["seconds"] / 10}
            (folder / f"ranks-{ranks}.json").write_text(json.dumps(record))
        return {row["ranks"]: row for row in rows_of(folder, read_plan(folder))}

    return write


@pytest.mark.usefixtures("all_cores")
@pytest.mark.slow
def test_a_weak_study_takes_the_same_steps_on_growing_meshes_and_spares_the_results_of_the_case(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/summary.json").write_text("precious")
    folder = "it's $(here)"
    arguments = ("--weak", "--mesh", "quad:16x16", "--set", "output.directory=mine", "--output", folder, *QUICK)
    assert study(*arguments, "--ranks", 1) == 0
    first = (tmp_path / folder / "ranks-1.json").read_text()
    assert study(*arguments, "--ranks", 1, 2, "--restart") == 0
    assert (tmp_path / folder / "ranks-1.json").read_text() == first

    one, two = table(folder).values()
    assert (one["dofs"], two["dofs"]) == (str(17 * 17), str(24 * 23))
    assert one["operator_applications"] == two["operator_applications"] == "36"
    assert 0 < float(two["halo_wait_seconds"]) < float(two["integrate_seconds"])
    assert two["status"] == ("ok" if min(len(my_seat().cores), my_seat().quota) >= 2 else "oversubscribed")
    assert [path.read_text() for path in (tmp_path / "mine").iterdir()] == ["precious"]
    assert not list((tmp_path / folder).glob("*.output"))


@pytest.mark.slow
def test_two_ranks_confined_to_one_core_are_marked(monkeypatch):
    monkeypatch.setenv("OMPI_MCA_hwloc_base_binding_policy", "none")  # or Open MPI would free them
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert study("--ranks", 2, "--scheme", "steady", "--set", "equation.exact=x", *QUICK) == 0
    finally:
        os.sched_setaffinity(0, allowed)
    assert table()[2]["status"] == "oversubscribed"
    assert table()[2]["speedup"] == table()[2]["integrate_efficiency"] == table()[2]["halo_wait_share"] == ""


def test_a_point_forecasts_no_end_that_it_will_not_reach(monkeypatch, capsys):
    assert study("--mesh", "quad:64x64", "--ranks", 1, *QUICK, *NO_LAUNCH) == 1
    monkeypatch.setattr("pvem.output.console._FIRST_LINE_SECONDS", 0)
    measure_point(MPI.COMM_SELF, Path("scaling").resolve(), 1)
    assert json.loads(Path("scaling/ranks-1.json").read_text())["steps"] == 12
    assert "remaining" not in capsys.readouterr().err


def test_strong_efficiency(made_up):
    row = made_up({2: {"seconds": 8}, 8: {"seconds": 2.5}})[8]
    assert [row[f"{phase}_efficiency"] for phase in (*PHASES, "total")] == pytest.approx([0.8] * 7)
    assert (row["speedup"], row["halo_wait_share"]) == pytest.approx((3.2, 0.1))


def test_weak_efficiency_allows_for_a_larger_share_and_more_stages(made_up):
    larger = {"seconds": 2.2, "dofs": 4400, "operator_applications": 60}
    row = made_up({1: {"seconds": 1}, 4: larger}, weak=True)[4]
    assert (row["mesh_efficiency"], row["integrate_efficiency"]) == pytest.approx((0.5, 1))
    assert row["total_efficiency"] == pytest.approx(1.1 * 6 / (5 * 2.2 + 1.1))


def test_only_sound_points_count_as_scaling(made_up, capsys):
    rows = made_up(
        {
            1: "noise\npvem: error on rank 0: out of memory\npvem: error: the launcher ended with status 1\n",
            2: {"seconds": 1, "oversubscribed": True},
            3: {"seconds": 4},
            4: "slurmstepd: error: *** JOB 7 ON n1 CANCELLED AT 2026-01-01T10:00:00 DUE TO TIME LIMIT ***\n",
            5: "pvem: t = 0.1 of 1\n",
            6: {"seconds": 2, "processor_share": 0.5},
            7: {"seconds": 1, "scheme": "rkl2"},
            8: {"seconds": 1, "dofs": 999},
            9: {"seconds": 1, "format_version": 2},
        }
    )
    assert [row["status"] for row in rows.values()] == [
        *("failed", "oversubscribed", "ok", "failed", "missing", "ok", "incomparable", "incomparable", "failed")
    ]
    assert {ranks: row["speedup"] for ranks, row in rows.items() if row["speedup"]} == pytest.approx({3: 1, 6: 2})
    assert rows[1]["note"] == "failed: out of memory" and "TIME LIMIT" in rows[4]["note"] and "50%" in rows[6]["note"]
    assert study("--collect") == 1
    efficiencies = capsys.readouterr().out.partition("Efficiency against 3 ranks")[2]
    assert [line.split("|")[1].strip() for line in efficiencies.splitlines()[4:]] == ["3", "6"]


def test_version_1_is_collected(tmp_path):
    shutil.copytree(DATA / "scaling-v1", "scaling")
    assert study("--collect") == 0
    assert [(row["status"], row["dofs"]) for row in table().values()] == [("ok", "81"), ("missing", "")]
    assert (tmp_path / "scaling/scaling.png").read_bytes().startswith(b"\x89PNG")


def test_failed_launches_are_reported_and_a_study_is_not_replaced_unasked(capsys):
    assert study("--ranks", 1, 2, *NO_LAUNCH) == 1
    assert [row["note"] for row in table().values()] == [
        f"failed: the launcher ended with status 1; see ranks-{ranks}.log" for ranks in (1, 2)
    ]
    assert study("--ranks", 1, *NO_LAUNCH) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert study("--ranks", 4, "--mesh", "quad:4x4", "--steps", 3, "--restart", *NO_LAUNCH) == 2
    assert "differs in steps, mesh" in capsys.readouterr().err
    assert study("--ranks", 4, "--overwrite", *NO_LAUNCH) == 1
    assert list(table()) == [4]


@pytest.mark.slow
def test_input_that_only_a_run_can_refuse_ends_the_study(capsys):
    assert study("--ranks", 1, 2, "--set=time.dt=1") == 2
    assert "past the stability limit" in capsys.readouterr().err
    assert os.listdir("scaling") == ["ranks-1.log"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--ranks 0", "whole number"),
        ("--ranks 2 2", "twice"),
        ("--slurm", "--ranks"),
        ("--sbatch=--time=5", "add --slurm"),
        ("--mesh absent.msh", "does not exist"),
        ("--mesh quad:4", "whole numbers"),
        ("--mesh quad:4x4 quad:8x8 --ranks 1 4", "give one --mesh"),
        ("--weak --mesh plate.msh", "only a generated mesh"),
        ("--order 9", "method.order"),
        ("--launcher=no-such-launcher", "no launcher"),
        ("--launcher='", "quotation"),
        ("--collect", "name a study's folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, words, capsys):
    assert study(*arguments.split()) == 2
    assert words in capsys.readouterr().err and not os.listdir()


@given(st.integers(10, 500), st.integers(10, 500), st.integers(1, 4096))
def test_a_grown_mesh_keeps_its_share_and_its_shape(across, up, ranks):
    assert grown(f"voronoi:{across}", ranks) == f"voronoi:{across * ranks}"
    mesh = grown(f"q8:{across}x{up}", ranks)
    wide, high = map(int, mesh.removeprefix("q8:").split("x"))
    assert count_cells(mesh) == pytest.approx(across * up * ranks, rel=0.04)
    assert wide / high == pytest.approx(across / up, rel=0.12)


@pytest.mark.parametrize(
    ("seats", "expected"),
    [
        ("a:01 a:01", False),
        ("a:01 a:01 a:01", True),
        ("a:0 a:1 b:0 b:1", False),
        ("a:0 a:0 a:123", True),
        ("a:01 a:12 a:02 a:01", True),
    ],
)
def test_oversubscription_follows_nodes_and_bindings(seats, expected):
    assert is_oversubscribed(Seat(seat[0], frozenset(seat[2:]), np.inf, 1) for seat in seats.split()) == expected


def test_oversubscription_counts_quotas_and_threads():
    assert is_oversubscribed([Seat("a", frozenset("0123"), 1.5, 1)] * 2)
    assert is_oversubscribed([Seat("a", frozenset("0123"), np.inf, 3)] * 2)


def test_the_cluster_model_counts_the_halos_of_three_strips():
    halos = runpy.run_path(str(ROOT / "scripts/benchmarks/cluster_model.py"))["halos"]
    mesh = generate("quad:6x3")
    owners = (3 * np.add.reduceat(mesh.points[mesh.connectivity, 0], mesh.offsets[:-1]) / 4).astype(np.int32)
    assert [counts.tolist() for counts in halos(mesh, owners, 3)] == [[12, 8, 8], [4, 8, 4], [1, 2, 1]]
