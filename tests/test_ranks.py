"""Launching the tests of tests/mpi, and whole jobs on many ranks."""

import json

import pytest
from support import ROOT, figures, python, solve

RUN_EACH_MESH = """
import sys
from pvem.cli.main import main
sys.exit(max(main(["run", "--end", "0.02", "--mesh", mesh, "--output", mesh]) for mesh in sys.argv[1:]))
"""


@pytest.mark.parametrize("ranks", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 3, 4))])
def test_mpi_suite(ranks):
    """Three ranks run every test. The marker `ranks` spares the other counts some of them."""
    arguments = ["-m", "pytest", "--with-mpi", "-xq", "-p", "no:cacheprovider", "tests/mpi"]
    done = python(*arguments, "--color=no", "--tb=short", ranks=ranks, cwd=ROOT, limit=600)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert " passed" in done.stdout


@pytest.mark.slow
def test_a_job_on_seven_ranks_gives_the_serial_figures(tmp_path):
    """The second mesh has fewer cells than ranks. One job solves both, since starting it takes most of the time."""
    meshes = ["voronoi:256", "voronoi:5"]
    done = python("-c", RUN_EACH_MESH, *meshes, ranks=7, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for mesh in meshes:
        found = json.loads((tmp_path / mesh / "summary.json").read_text())
        assert found["ranks"] == len(found["peak_memory_mb"]) == 7
        assert figures(found) == pytest.approx(figures(solve(mesh__source=mesh, time__end=0.02).summary), rel=1e-10)
