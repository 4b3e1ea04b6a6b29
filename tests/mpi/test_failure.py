"""An error that strikes one rank is raised on all."""

import traceback

import pytest
from mpi4py import MPI
from support import DATA, solve

from pvem import InputError
from pvem.formula.formula import Formula

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3)]
WORLD = MPI.COMM_WORLD


def test_a_conductivity_that_is_bad_only_where_the_flux_is_taken_spares_earlier_results(tmp_path):
    calls = []

    def conductivity(x, y):
        calls.append(any("flux.py" in frame.filename for frame in traceback.extract_stack()))
        return 1 - 2 * (calls[-1] and WORLD.rank == WORLD.size - 1) + 0 * x

    folder = WORLD.bcast(tmp_path)
    case = {"mesh__source": "quad:4x4", "method__order": 2, "output__directory": folder}
    solve("patch", WORLD, **case)
    before = (folder / "solution.vtkhdf").read_bytes()
    with pytest.raises(InputError, match="conductivity is not positive"):
        solve("sj10", WORLD, **case, material=[{"conductivity": conductivity}], overwrite=True)
    assert (folder / "solution.vtkhdf").read_bytes() == before


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_every_check_of_a_formula_may_fail_on_one_rank_alone(tmp_path, monkeypatch, scheme):
    """Each pass makes the next chain of callers fail on the last rank, until a run gets through."""
    finite = Formula.finite
    tried = set()

    def failing_once(self, **variables):
        callers = tuple(
            (frame.filename, frame.lineno) for frame in traceback.extract_stack() if "pvem" in frame.filename
        )
        if WORLD.rank == WORLD.size - 1 and callers not in tried:
            tried.add(callers)
            raise InputError("a lone fault")
        return finite(self, **variables)

    monkeypatch.setattr(Formula, "finite", failing_once)
    case = {
        "time__scheme": scheme,
        "time__end": 0.01,
        "equation__exact": "x",
        "output__directory": WORLD.bcast(tmp_path),
    }
    while True:
        try:
            solve(DATA / "case-v1.toml", WORLD, **case, overwrite=True)
        except InputError as error:
            assert str(error) == "a lone fault"
        else:
            break
    assert max(WORLD.allgather(len(tried))) > 8
