"""Launching the tests of tests/mpi, and whole jobs on many ranks."""

import pytest
from support import ROOT, figures, python, solve, summary_of


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_mpi_suite(ranks):
    """Three ranks run every test. The marker `ranks` spares the other counts some of them."""
    arguments = ["-m", "pytest", "--with-mpi", "-xq", "-p", "no:cacheprovider", "tests/mpi"]
    done = python(*arguments, "--color=no", "--tb=short", ranks=ranks, cwd=ROOT, limit=600)
    assert done.returncode == 0, done.stdout[-6000:] + done.stderr[-2000:]
    assert " passed" in done.stdout


@pytest.mark.parametrize(("ranks", "mesh"), [(7, "voronoi:256"), (7, "voronoi:5")])
def test_a_job_gives_the_serial_figures(ranks, mesh):
    found = summary_of("--mesh", mesh, "--end", 0.02, ranks=ranks)
    assert found["ranks"] == len(found["peak_memory_mb"]) == ranks
    assert figures(found) == pytest.approx(figures(solve(mesh__source=mesh, time__end=0.02).summary), rel=1e-10)
