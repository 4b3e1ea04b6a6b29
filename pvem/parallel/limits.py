"""Refusing a problem that cannot fit, before any time is spent on it."""

import os
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pvem.errors import InputError

_LEAST_BYTES_PER_UNKNOWN = 350


def check_index_width(unknowns: int) -> None:
    if unknowns > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{unknowns:,} unknowns are more than this PETSc can number with 32 bits; "
            "use a PETSc configured --with-64-bit-indices, or a smaller mesh"
        )


def check_memory(comm: MPI.Comm, unknowns: int) -> None:
    nodes = dict(comm.allgather((MPI.Get_processor_name(), _node_memory())))
    needed, available = unknowns * _LEAST_BYTES_PER_UNKNOWN, sum(nodes.values())
    if needed > available:
        raise InputError(
            f"about {unknowns:,} unknowns need at least {needed / 1e9:,.1f} GB, and this job has "
            f"{available / 1e9:,.1f} GB; use more nodes or a smaller mesh"
        )


def _node_memory() -> int:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or no limit
        return physical
