import pytest
from mpi4py import MPI
from ordinary_cases import judge

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("index", range(25 if WORLD.size == 1 else 6))
def test_an_ordinary_case(index):
    case, error_ratio = judge(100 * WORLD.size + index, WORLD)
    assert error_ratio <= 1, case


@pytest.mark.parametrize("seed", [68, 396] if WORLD.size == 1 else [])
def test_a_case_that_a_hunt_has_found(seed):
    case, error_ratio = judge(seed, WORLD)
    assert error_ratio <= 1, case
