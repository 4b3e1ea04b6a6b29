import csv
import math
import os
from itertools import pairwise
from pathlib import Path
from pkgutil import resolve_name

import pytest
from support import python

from pvem.cli.main import main
from pvem.parallel.options import default_options
from pvem.studies.report import as_csv, as_table

# From the paper's accuracy table, for SSP-RK3.
PAPER_H1 = {
    **{"quad:8x8": 1.60e-1, "quad:16x16": 8.03e-2, "quad:32x32": 4.06e-2},
    **{"q8:6x6": 2.14e-1, "q8:12x12": 1.07e-1, "q8:24x24": 5.62e-2},
    **{"voronoi:16": 3.27e-1, "voronoi:64": 1.66e-1, "voronoi:256": 8.76e-2},
}


def read(path):
    def value(text):
        try:
            return float(text)
        except ValueError:
            return text or None

    with open(path, newline="") as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def study(line, status=0, figures=False):
        with monkeypatch.context() as patch:
            if not figures:  # they take longer than these runs
                patch.setattr("pvem.studies.bench.Bench.draw", lambda *arguments: None)
            assert main(["study", *line.split()]) == status
        return capsys.readouterr().err if status else read(f"out/{line.split()[0]}.csv")

    return study


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pvem.studies.efficiency._REPEATS", 1)  # no test reads the times
        assert main(["study", "paper", "--output", str(folder)]) == 0
    return folder


@pytest.mark.slow
def test_the_paper_study_leaves_its_tables_and_figures_and_nothing_else(paper):
    tables, figures = ["convergence", "efficiency", "stability", "contrast"], ["efficiency-cost", "solutions"]
    expected = [f"{name}.{suffix}" for name in [*tables, "paper"] for suffix in ("csv", "md")]
    assert sorted(os.listdir(paper)) == sorted(expected + [f"{name}.png" for name in tables + figures])


@pytest.mark.slow
def test_h1_errors_are_within_a_tenth_of_the_papers(paper):
    rows = [row for name in ("convergence", "efficiency") for row in read(paper / f"{name}.csv")]
    errors = [(row["h1_relative"], PAPER_H1[row["mesh"]]) for row in rows if row["family"] != "distorted"]
    assert len(errors) == 36 and all(ours == pytest.approx(theirs, rel=0.1) for ours, theirs in errors)
    beside = {(row["quantity"], row["mesh"], row["scheme"]): row for row in read(paper / "paper.csv")}
    assert {mesh: beside["h1_relative", mesh, "ssprk3"]["paper"] for mesh in PAPER_H1} == PAPER_H1
    assert beside["h1_relative", "quad:8x8", "ssprk3"]["ratio"] == pytest.approx(0.15940 / 0.160, rel=1e-4)


@pytest.mark.slow
def test_rates_are_2_and_1_on_every_family_with_both_schemes(paper):
    rows = [row for row in read(paper / "convergence.csv") if row["l2_rate"]]
    assert len({(row["family"], row["scheme"]) for row in rows}) == 8
    assert all((row["l2_rate"], row["h1_rate"]) == pytest.approx((2, 1), abs=0.1) for row in rows)


@pytest.mark.slow
def test_the_measured_limit_is_the_predicted_one(paper):
    rows = read(paper / "stability.csv")
    assert len(rows) == 60
    assert [row["measured"] * row["lambda_max"] for row in rows] == pytest.approx([2.513] * 60, rel=0.002)
    iso = {row["mesh"]: row for row in rows if row["case"] == "iso"}
    # From an independent prototype.
    for mesh, lambda_max in {"quad:8x8": 241.941, "distorted:16x16": 4289.5, "q8:12x12": 1016.95}.items():
        assert iso[mesh]["normalized"] == pytest.approx(2.513 / lambda_max * iso[mesh]["vertices"], rel=0.002)
    largest = {"iso": 1, "sj10": 10, "sj100": 100, "aniso": 1, "raj": 100}
    assert all(row["diffusivity"] == pytest.approx(largest[row["case"]]) for row in rows)


@pytest.mark.slow
def test_the_step_falls_as_h_squared_and_as_one_over_the_contrast(paper, study):
    finest = [row for row in read(paper / "stability.csv")[2::3] if row["family"] != "distorted"]
    assert all(row["power_of_size"] == pytest.approx(2, abs=0.4 if row["case"] == "raj" else 0.2) for row in finest)
    # The smallest distorted cells reach their final shape late.
    _, fine = study("stability iso --mesh distorted:64x64 distorted:128x128 --no-solutions")
    assert fine["power_of_size"] == pytest.approx(2, abs=0.1)
    powers = [row["power_of_contrast"] for row in read(paper / "contrast.csv") if row["contrast"] > 10]
    assert powers == pytest.approx([-1] * 12, abs=0.01)


@pytest.mark.slow
def test_implicit_euler_takes_the_papers_steps(paper):
    rows = read(paper / "efficiency.csv")
    assert [row["mesh"] for row in rows[::2]] == [row["mesh"] for row in rows[1::2]]
    assert [row["steps"] for row in rows[1::2] if row["family"] == "voronoi"] == [12, 23, 46]


def test_each_cost_lands_in_its_column_once(study, monkeypatch):
    """The clock stands still, but for a known price that is paid inside each piece of work."""
    clock = [0.0]

    def charge(target, seconds):
        work = resolve_name(target)

        def charged(*arguments, **options):
            clock[0] += seconds
            return work(*arguments, **options)

        monkeypatch.setattr(target, charged)

    for module in ("output.stopwatch", "linalg.linear_solver"):
        monkeypatch.setattr(f"pvem.{module}.perf_counter", lambda: clock[0])
    charge("pvem.mesh.generators.generate", 1000)
    charge("pvem.equation.discrete_case.build_fields", 2)
    charge("pvem.stepping.choose.measure_spectrum", 3)
    charge("pvem.linalg.multigrid.Multigrid.set_up", 7)
    charge("pvem.stepping.stages.StageRunner.run", 5)
    charge("pvem.linalg.linear_solver.LinearSolver.solve", 21)
    with default_options({"pc_type": "mg"}):  # its set-up stands for the factorisation, which PETSc hides
        explicit, implicit = study("efficiency --mesh quad:3x3 --set time.end=0.001 --set time.dt=0.001")
    columns = "assemble", "spectrum", "factorize", "integrate", "seconds", "slowdown"
    assert [explicit[name] for name in columns] == [2, 3, None, 5, 10, 1]
    assert [implicit[name] for name in columns] == [2, 0, 7, 21, 30, 3]


def test_a_shortened_run_keeps_the_step_of_the_whole_one(study):
    explicit, implicit = study("efficiency --mesh quad:9x9 --end 0.1 --figures pdf", figures=True)
    assert (implicit["steps"], implicit["dt"], explicit["end"]) == (2, 0.05, 0.1)
    assert Path("out/efficiency.pdf").read_bytes().startswith(b"%PDF")


def test_each_order_converges_at_its_rate(study):
    rows = study("convergence --mesh quad:4x4 quad:8x8 --order 2 3 --scheme ssprk104 --set time.end=0.1")
    assert [(row["order"], round(row["l2_rate"]), round(row["h1_rate"])) for row in rows[1::2]] == [
        (2, 3, 2),
        (3, 4, 3),
    ]


def test_without_an_exact_solution_the_heat_and_the_probes_are_followed(study):
    rows = study("convergence nafems-t4 --mesh quad:12x20 quad:24x40 quad:48x80", figures=True)
    assert rows[-1]["probe_0"] == pytest.approx(18.2538, abs=0.02)
    assert [row["probe_0_change"] for row in rows[1:]] == [abs(b["probe_0"] - a["probe_0"]) for a, b in pairwise(rows)]
    assert (rows[-1]["heat_rate"], rows[-1]["probe_0_rate"]) == pytest.approx((2, 2), abs=0.1)


def test_a_users_case_is_studied_on_its_own_mesh_whatever_its_data(study):
    """One insulated square has lambda_max = 4 K / (c L^2). Its heating, which would hide any decay, is left out."""
    Path("case").mkdir()
    Path("case/square.off").write_text("OFF\n4 1 0\n0 0 0\n2 0 0\n2 2 0\n0 2 0\n4 0 1 2 3\n")
    Path("case/hot.toml").write_text(
        "mesh.source = 'square.off'\nmaterial = { conductivity = 6, capacity = 2 }\nboundary.flux = 1e9\n"
        "equation = { source = '1e9*x', reaction = 'u^2' }\ntime.end = 1\noutput.directory = 'mine'\n"
    )
    rows = study("stability case/hot.toml --scheme euler ssprk3 ssprk54 ssprk104 --no-solutions")
    assert [3 * row["measured"] for row in rows] == pytest.approx([2, 2.513, 5.33, 13.9], rel=0.003)
    assert (rows[0]["diffusivity"], rows[0]["h"]) == pytest.approx((3, 1))
    assert sorted(os.listdir("case")) == ["hot.toml", "square.off"]


def test_results_are_replaced_only_when_asked_and_then_all_together(study):
    Path("out").mkdir()
    Path("out/contrast.png").write_text("precious")
    line = "stability iso --no-solutions --mesh quad:4x4"
    assert "--overwrite" in study(line, status=2)
    assert "on quad:1x1: no unknown is free" in study(line.replace("4x4", "1x1 --overwrite"), status=2)
    assert Path("out/contrast.png").read_text() == "precious"
    study(f"{line} quad:1x1 --overwrite", status=2)
    assert sorted(os.listdir("out")) == ["stability.csv", "stability.md"]
    assert [row["mesh"] for row in read("out/stability.csv")] == ["quad:4x4"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("convergence --mesh quad:4x4", "give a sequence"),
        ("convergence --mesh quad:4x4 quad:4x4", "a mesh twice"),
        ("convergence --mesh quad:4x4 missing.msh", "'missing.msh' does not exist"),
        ("convergence --mesh quad:4x4 quad:8", "as in quad:32x16"),
        ("convergence --mesh quad:4x4 quad:1000000x1000000", "smaller mesh"),
        ("convergence --order 1 5", "method.order"),
        ("convergence --scheme ssprk3 sspkr54", "did you mean 'ssprk54'"),
        ("convergence --set mesh.source=quad:2x2", "use --mesh"),
        ("convergence sj10 --mesh quad:2x2 quad:4x4 --mesh q8:1x1 q8:2x2", "on q8:1x1: sj10: material"),
        ("efficiency --end 2", "does not shorten"),
        ("efficiency --output /dev/null/out", "cannot write"),
        ("stability iso --scheme sdirk", "sdirk has no limit"),
        ("stability nafems-t4", "steady has no limit"),
        ("stability iso --contrast 2", "nothing to vary"),
        ("stability sj10 --contrast 0", "above 0"),
    ],
)
def test_bad_input_is_refused_before_any_run(study, line, message):
    said = study(line, status=2)
    assert message in said and len(said.splitlines()) == 1
    assert os.listdir() == []


@pytest.mark.slow
def test_two_ranks_find_the_same_limits_and_print_them_once(study):
    line = "stability raj --mesh voronoi:16 --contrast 3 --set time.end=1e-3"
    (serial,) = study(f"{line} --no-solutions")
    done = python("-m", "pvem", "study", *line.split(), "--output", "two", ranks=2)
    assert done.returncode == 0, done.stderr
    (parallel,) = read("two/stability.csv")
    for key in ("measured", "predicted", "diffusivity", "h"):
        assert parallel[key] == pytest.approx(serial[key], rel=1e-6)
    assert done.stdout.count("voronoi:16") == 2 and Path("two/solutions.png").exists()


def test_help_starts_no_mpi():
    script = "import sys; sys.modules.update(mpi4py=None); from pvem.cli.main import main; main()"
    done = python("-c", script, "study", "--help")
    assert done.returncode == 0 and "scaling" in done.stdout


def test_tables_align_and_csv_keeps_every_digit():
    rows = [{"mesh": "a|b, c", "error": math.pi}, {"mesh": "d", "error": None, "extra": 1}]
    assert as_csv(rows) == 'mesh,error,extra\n"a|b, c",3.141592653589793,\nd,,1\n'
    assert as_table(rows, {"mesh": ("mesh", ""), "error": ("error", ".2f")}).splitlines() == [
        "| mesh    | error |",
        "| ------- | ----: |",
        r"| a\|b, c |  3.14 |",
        "| d       |       |",
    ]
