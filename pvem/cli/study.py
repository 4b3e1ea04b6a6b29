"""Run a study, and write its results as CSV, a readable table and figures."""

import argparse

from pvem.studies import scaling


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", required=True)
    text = "time a case on more and more ranks"
    scaling.add_arguments(studies.add_parser("scaling", help=text, description=scaling.__doc__, allow_abbrev=False))


def execute(args: argparse.Namespace) -> int:
    return scaling.execute(args)  # it launches MPI jobs of its own, so MPI must not be running here
