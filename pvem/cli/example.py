"""Print a built-in case to start from, or list them."""

import argparse

from pvem.base.errors import InputError, suggest
from pvem.case.load import builtin_cases


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="leave it out for the list")


def execute(args: argparse.Namespace) -> int:
    cases = {name: path.read_text(encoding="utf-8") for name, path in builtin_cases().items()}
    if args.name is None:
        width = max(map(len, cases))
        for name, text in cases.items():
            print(f"{name:<{width}}  {text.splitlines()[0].lstrip('# ')}")
    elif args.name.lower() in cases:
        print(cases[args.name.lower()], end="")
    else:
        raise InputError(f"there is no built-in case '{args.name}'; {suggest(args.name, cases)}")
    return 0
