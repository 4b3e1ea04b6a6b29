"""The options after `--` on a command line."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pvem.base.errors import Warn
from pvem.parallel.startup import start

if TYPE_CHECKING:
    from mpi4py import MPI


def start_with(words: Sequence[str]) -> MPI.Comm:
    """Start MPI and PETSc for a command, whose solvers take these options without a prefix. Return the world."""
    comm = start(words)
    from pvem.parallel.options import claim_solver_options

    claim_solver_options()
    return comm


def warn_of_unused(words: Sequence[str], warn: Warn) -> None:
    """Call this when the work is done. Those of PETSc's TS have had their own warning."""
    from pvem.parallel.options import unused_options

    if unused := [word for word in unused_options(words) if not word.startswith("-ts_")]:
        warn(f"nothing used the PETSc option {', '.join(unused)}; check the spelling, and the scheme")
