"""What a caller drops is freed, and on all ranks together."""

import gc
import weakref

import pytest
from mpi4py import MPI
from petsc4py import PETSc

import pvem
from pvem.parallel import leftovers

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
KEYS = {"mesh.source": "quad:6x6", "time.scheme": "sdirk", "time.dt": 0.1}


class Tag:
    """PETSc lets go of an object's attributes when it destroys that object."""


def tagged(petsc_object):
    petsc_object.setAttr("tag", tag := Tag())
    return weakref.ref(tag)


def test_dropped_vectors_and_matrices_do_not_pile_up():
    with pvem.Solver("iso", WORLD, KEYS) as solver:
        tags = [tagged(make()) for make in [solver.vector, solver.stiffness, solver.mass] * 3]
        assert sum(tag() is not None for tag in tags) <= 1
        kept = solver.vector()
    assert kept.norm() >= 0 and not any(tag() for tag in tags)
    last = tagged(kept)
    del kept
    PETSc.garbage_cleanup(WORLD)
    assert last() is None


def test_a_dropped_solver_is_freed_once_every_rank_has_dropped_it():
    pvem.solve("iso", WORLD, overrides=KEYS)
    before = len(leftovers._ENTRIES)
    solver = pvem.Solver("iso", WORLD, KEYS)
    solver.advance()
    factors = tagged(solver._backend._solvers._last.ksp)
    if WORLD.rank > 0:
        del solver
    gc.collect()
    pvem.solve("iso", WORLD, overrides=KEYS)
    assert factors() is not None and len(leftovers._ENTRIES) == before + 1
    solver = None
    gc.collect()
    pvem.solve("iso", WORLD, overrides=KEYS)
    assert factors() is None and len(leftovers._ENTRIES) == before


def test_a_solver_outlives_the_communicator_that_it_was_made_on():
    comm = WORLD.Dup()
    with pvem.Solver("iso", comm, KEYS) as solver:
        comm.Free()
        assert solver.vector().getSize() == 25
