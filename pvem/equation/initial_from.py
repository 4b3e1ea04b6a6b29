"""Starting from the last state of another run."""

from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.load import Case
from pvem.formula.expression import Node, variable
from pvem.formula.formula import Formula
from pvem.formula.regularize import replace_parts
from pvem.output.reader import read_result, saved_state

_REACH = 0.5  # of a cell: a curved boundary lies that little differently on another mesh
_SNAP = 1e-6  # covers the step inside its own cell that a node takes at a contact


class _LastState:
    def __init__(self, folder: Path, key: str, field: str, is_alone: bool) -> None:
        self._key = key
        try:
            saved = read_result(folder)
            self._state = saved_state(saved, field=None if is_alone and len(saved.fields) == 1 else field)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def __call__(self, x: Array, y: Array) -> Array:
        points = np.column_stack([x.ravel(), y.ravel()])
        values = self._state(points, _REACH, _SNAP)
        for outside_x, outside_y in points[np.isnan(values)][:1]:
            raise InputError(
                f"{self._key}: the saved mesh does not cover ({outside_x:.9g}, {outside_y:.9g}); "
                "start from a result on the same domain"
            )
        return values.reshape(x.shape)


def with_saved_state(initial: Formula, case: Case, field: str) -> Formula:
    """With the variable `saved` read from the field of the same name. Every rank reads that whole state."""
    key = f"{case.origin}: equation.initial_from"
    state = _LastState(case.initial_folders[field], key, field, is_alone=len(case.fields) == 1)
    call = Node("call", (variable("x"), variable("y")), state)
    return initial.derived(replace_parts(initial.node, {variable("saved"): call}))
