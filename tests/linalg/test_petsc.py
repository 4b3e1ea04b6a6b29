"""pvem beside PETSc's options and releases. These tests also run on the newest libraries."""

import json

import pytest
from scipy.optimize import brentq
from support import python, run, said, solve

from pvem import RunError

NEWTON = ["--mesh", "quad:8x8", "--set", "equation.reaction=1 - u^3"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--scheme", "steady"],
        ["--scheme", "sdirk", "--set", "equation.reaction=u < 9"],  # which goes without a line search
    ],
)
def test_newtons_method_draws_no_warning_from_petsc(arguments):
    done = run(*NEWTON, *arguments, "--json", "--", "-options_left")
    assert done.returncode == 0 and json.loads(done.stdout)["work"]["solves"] > 1
    assert not any(word in done.stderr.lower() for word in ("deprecated", "warning", "option left"))


@pytest.mark.parametrize("size", [1, 1e12])
def test_newtons_steps_have_no_limit_in_the_units_of_u(size):
    case = {"mesh": {"source": "quad:2x2"}, "equation": {"reaction": f"{size}*(3 - u/{size} - (u/{size})^3)"}}
    root = brentq(lambda u: 3 - u - u**3, 0, 3)
    assert solve(case, time={"scheme": "steady"}).values == pytest.approx(root * size)


def test_a_residual_that_is_not_finite_is_a_failure_of_the_run():
    case = {"mesh": {"source": "quad:2x2"}, "equation": {"reaction": "log(u)", "initial": 1}}
    case["boundary"] = {"tag": "left", "dirichlet": "1 - t"}
    with pytest.raises(RunError, match="reaction is undefined at u = -2"):
        solve(case, time={"scheme": "implicit-euler", "end": 9, "dt": 3})


def test_the_options_of_a_host_program_do_not_reach_the_solvers():
    script = """
from mpi4py import MPI  # a PETSc from a wheel finds its MPI only once that is loaded
from petsc4py import PETSc
import pvem
options = PETSc.Options()
options.insertString("-pc_type fieldsplit -ksp_max_it 0 -snes_type ksponly -snes_monitor -mat_type dense")
before = options.getAll()
for reaction in ("0", "-u^3"):
    assert pvem.solve("patch", overrides={"equation.reaction": reaction}).summary["errors"]["l2_relative"] < 0.02
assert options.getAll() == before
options["pvem_ksp_converged_reason"] = None
pvem.solve("patch")
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
    said = done.stdout.partition("WARNING! There are options")[0]  # a PETSc may list the host's unused ones at exit
    assert said.count("\n") == 1 and "pvem_ solve converged" in said


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        (
            ["--scheme", "steady", "--", "-pc_type", "mg", "-ksp_rtol", "1e-11", "-ksp_converged_reason", "-log_view"],
            "",
        ),
        (["--scheme", "steady", "--", "-ksp_monitr", "-pc_gamg_threshold", "-0.1"], "-ksp_monitr, -pc_gamg_threshold"),
        (["--end", "0.01", "--", "-pc_type", "jacobi", "-nonsense"], "-pc_type, -nonsense"),
    ],
)
def test_an_option_that_nothing_used_gets_a_warning(arguments, unused):
    done = run("--mesh", "quad:8x8", *arguments)
    assert done.returncode == 0
    assert [line.partition(";")[0] for line in said(done)] == [
        f"pvem: warning: nothing used the PETSc option {unused}"
    ] * bool(unused)
