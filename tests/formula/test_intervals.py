"""Interval arithmetic and the bounds on derivatives never understate, whatever the formula."""

import math

import numpy as np
import pytest

from pvem.formula.calculus import derivative
from pvem.formula.expression import BINARY, UNARY, variable
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.formula.parser import parse
from pvem.formula.smoothness import smoothness

INNER = "(0.7*t - x/2 + 0.1*t^2)"
TEXTS = [
    *(f"{name}({INNER})" for name in UNARY),
    *(f"{name}({INNER}, 1.5 + sin(t*x))" for name in BINARY),
    *(f"{INNER}^{power}" for power in (-2, -1, 0.3, 2, 5, 6)),
    *(f"x*t * ({INNER} {relation} x)" for relation in ("<", "<=", "==", "!=")),
    f"t*x / {INNER}",
    "mod(3*t + x, 0.7)",
    "atan2(t - 1, x - t)",
    "where(x > 0, sin(t), t^5) + (t > 0 and not x > 1 or t < -1)",
    "exp(-((x - cos(t))^2 + sin(t)^2)/0.3)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_samples_lie_within_the_bounds(text):
    random = np.random.default_rng(len(text))
    node = parse(text, {name: variable(name) for name in "tx"})
    low = random.uniform(-3, 3, (2, 400, 1))
    width = 10 ** random.uniform(-3, 0.5, (2, 400, 1))
    box = {name: Interval(start, start + size) for name, start, size in zip("tx", low, width)}
    points = dict(zip("tx", low + width * random.random((2, 400, 40))))
    bounds = smoothness(node, "t", box)
    values = Formula(node, "")(**points)
    slack = 1e-12 * (1 + np.abs(values))
    assert np.array_equal(value_range(node, box), bounds.values, equal_nan=True)
    assert np.all((bounds.values.low - slack <= values) & (values <= bounds.values.high + slack) | np.isnan(values))

    is_smooth = np.isfinite(bounds.fourth) & np.isfinite(values)
    assert is_smooth.mean() > 0.1
    for k, bound in enumerate(bounds.taylor, start=1):
        node = derivative(node, "t")
        coefficient = np.abs(Formula(node, "")(**points)) / math.factorial(k)
        assert np.all(~is_smooth | (coefficient <= bound * (1 + 1e-9) + 1e-9))
    # Where it is called smooth, it has no jump either.
    shifted = Formula(parse(text, {name: variable(name) for name in "tx"}), "")(t=low[0], x=points["x"])
    assert not np.any(is_smooth & (np.abs(shifted - values) > bounds.taylor[0] * width[0] + slack))
