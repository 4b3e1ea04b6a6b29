"""The [tables] of a case."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from pvem.base.errors import InputError
from pvem.case.schema import TableSection
from pvem.formula.lookup import Lookup


def read_tables(sections: Mapping[str, TableSection], path_of: Callable[[str, str], Path]) -> dict[str, Lookup]:
    """`path_of` takes a key and its text to a file."""
    return {name: _read_table(f"tables.{name}", section, path_of) for name, section in sections.items()}


def _read_table(key: str, section: TableSection, path_of: Callable[[str, str], Path]) -> Lookup:
    if (section.points is None) == (section.file is None):
        raise InputError(f"{key} needs either points or file; give one of them")
    if section.file is not None:
        from pvem.case.tables.files import read_table_file

        x, y = read_table_file(path_of(f"{key}.file", section.file), section.columns)
    elif section.columns is not None:
        raise InputError(f"{key}.columns is for a file; leave it out")
    else:
        x, y = np.array(section.points, float).reshape(-1, 2).T.copy()
    if len(x) < 1 + section.repeat:
        raise InputError(f"{key} has too few points; give at least {1 + section.repeat}")
    for index in np.flatnonzero(np.diff(x) <= 0)[:1]:
        remedy = 'for a jump, use interpolation = "step" or two close points' if x[index] == x[index + 1] else "sort it"
        raise InputError(
            f"{key} is not in order: point {index + 2} is at {x[index + 1]:.9g}, after {x[index]:.9g}; {remedy}"
        )
    return Lookup(x, y, is_step=section.interpolation == "step", repeats=section.repeat)
