"""The options of pvem's own PETSc objects. They carry a prefix, so that those of a host program do not reach them."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

PREFIX = "pvem_"

_OF_SOLVERS = ("ksp_", "pc_", "snes_", "mat_", "mg_", "sub_", "redundant_", "fieldsplit_", "npc_", "mass_")
_READ_AT_EXIT = ("options_", "log_", "malloc_", "memory_view", "objects_dump", "get_total_flops", "citations")


def given_options() -> dict[str, str]:
    """Return the user's options for pvem's solvers, without their prefix. This does not mark them as used."""
    options = PETSc.Options().getAll()
    return {name.removeprefix(PREFIX): value or "" for name, value in options.items() if name.startswith(PREFIX)}


def read_option(name: str) -> str:
    """Return the value of one of them, or nothing, and mark it as used."""
    return PETSc.Options().getString(PREFIX + name, "")


@contextmanager
def default_options(defaults: Mapping[str, object]) -> Iterator[None]:
    """Put options that the user has not given into PETSc's database for a while."""
    options = PETSc.Options()
    missing = defaults.keys() - given_options().keys()
    for name in sorted(missing):
        options[PREFIX + name] = defaults[name]
    try:
        yield
    finally:
        for name in missing:
            del options[PREFIX + name]


@contextmanager
def without_option(name: str) -> Iterator[None]:
    """Hide an option that has done its work for a while."""
    value = read_option(name)
    PETSc.Options().delValue(PREFIX + name)
    try:
        yield
    finally:
        if value:
            PETSc.Options()[PREFIX + name] = value
            read_option(name)


def claim_solver_options() -> None:
    """Give the prefix to every option of a solver. The commands do so, since no host shares their process."""
    options = PETSc.Options()
    for name, value in options.getAll().items():
        if name.startswith(_OF_SOLVERS):
            options[PREFIX + name] = value or None
            del options[name]


def unused_options(words: Sequence[str]) -> list[str]:
    """Return those of the options among the words of a command line that nothing has read."""
    was_used = ctypes.CDLL(PETSc.__file__).PetscOptionsUsed  # petsc4py 3.18 does not wrap it
    known = PETSc.Options().getAll()
    unused = []
    for word in words:
        name = PREFIX + word[1:] if PREFIX + word[1:] in known else word[1:]
        if word.startswith("-") and name in known and not name.startswith(_READ_AT_EXIT):
            flag = ctypes.c_int(0)
            was_used(None, name.encode(), ctypes.byref(flag))
            if not flag.value:
                unused.append(word)
    return unused
