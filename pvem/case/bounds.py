"""Reading `method.bounds`."""

import math
import numbers
from typing import Any

import numpy as np

from pvem.base.errors import InputError
from pvem.case.fields import of_field
from pvem.case.schema import Settings
from pvem.case.values import ValueReader


def read_bounds(reader: ValueReader, settings: Settings) -> tuple[float, float] | None:
    """The lower and the upper bound of one field, or None if it has neither."""
    value = of_field(settings.method.bounds, reader.field)
    key = reader.key("method.bounds")
    if value is None:
        return None
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{key} must be a lower and an upper bound, as in [0, 1] or [0, inf]")
    lower = _bound(reader, value[0], "method.bounds[0]", -math.inf)
    upper = _bound(reader, value[1], "method.bounds[1]", math.inf)
    if not lower < upper:
        raise InputError(f"{key} is [{lower:g}, {upper:g}]; give the lower bound first, below the upper")
    if math.isinf(lower) and math.isinf(upper):
        return None
    if settings.method.order > 1:
        raise InputError(f"{key} works at order 1 only; set method.order = 1, or leave it out")
    if settings.time.is_steady:
        raise InputError(
            f"{key} does not work with time.scheme = 'steady'; run in time towards the steady state, or leave it out"
        )
    return lower, upper


def _bound(reader: ValueReader, value: Any, key: str, absent: float) -> float:
    """JSON has no infinity, so a summary writes null for it."""
    if value is None:
        return absent
    if isinstance(value, str) and value.strip() in ("inf", "+inf", "-inf"):
        return float(value)
    if isinstance(value, numbers.Real) and abs(value) == math.inf:
        return float(value)
    return float(reader.formula(value, key, "").finite())
