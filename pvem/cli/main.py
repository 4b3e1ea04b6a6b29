"""Diffusion on polygonal meshes with mass-lumped virtual elements."""

import argparse
import importlib
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from pvem import __version__
from pvem.base.errors import InputError, suggest
from pvem.cli.failure import report
from pvem.output.console import announce_compiling
from pvem.parallel.startup import limit_threads

COMMANDS = {
    "run": "solve a case",
    "example": "print a built-in case to start from",
    "mesh": "inspect, generate or convert a mesh",
    "plot": "draw a result or a mesh",
    "export": "save a result for older ParaView, or at full order",
    "study": "run a convergence, efficiency, stability or scaling study",
    "doctor": "check the MPI and PETSc installation",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse would take -1e-3 for a flag

    def error(self, message: str) -> NoReturn:
        if launch := re.match(r"unrecognized arguments:.* (-np?|--np|--ranks|--ntasks)(?![a-z-])", message):
            raise InputError(f"{launch[1]} is for the launcher; write mpiexec -n RANKS {self.prog} ...")
        raise InputError(f"{message}; see {self.prog} --help")


def main(arguments: Sequence[str] | None = None) -> int:
    """Each command is a module of this package, imported only when it is called."""
    limit_threads()
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale must not cost a run its summary
        sys.stdout.reconfigure(errors="backslashreplace")
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command == "run":  # a scheduler's warning must wait for its handler, not kill the run as it starts
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1, signal.SIGTERM])
    try:
        if command in ("-h", "--help", "--version"):
            print(f"pvem {__version__}" if command == "--version" else _overview())
            return 0
        if command not in COMMANDS:
            remedy = f"write pvem run {command}" if command.endswith(".toml") else suggest(command, COMMANDS)
            raise InputError(f"there is no command '{command}'; {remedy}")
        if command in ("mesh", "plot", "export"):  # the others have a console, which knows the rank that speaks
            announce_compiling()
        module = importlib.import_module(f"pvem.cli.{command}")
        parser = _Parser(f"pvem {command}", description=module.__doc__, allow_abbrev=False)
        module.add_arguments(parser)
        split = rest.index("--") if "--" in rest and command in ("run", "study") else len(rest)
        status = module.execute(parser.parse_args(rest[:split], argparse.Namespace(petsc_options=rest[split + 1 :])))
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as in `pvem example iso | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        return report(error)


def _overview() -> str:
    commands = "\n".join(f"  {name:<9}{summary}" for name, summary in COMMANDS.items())
    return f"usage: pvem COMMAND [ARGUMENTS]\n\n{__doc__}\n\n{commands}\n\n`pvem COMMAND --help` says more."
