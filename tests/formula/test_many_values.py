"""Long tables, and many formulas at once."""

import numpy as np
import pytest

from pvem.equation.data_limits import signals
from pvem.equation.data_limits.signals import Resolution, resolve_signals
from pvem.equation.data_limits.timeline import Timeline
from pvem.formula.batch import FormulaBatch
from pvem.formula.expression import Node, apply, number, variable
from pvem.formula.formula import Formula
from pvem.formula.lookup import Lookup

T = variable("t")


@pytest.mark.parametrize("count", [1, 2, 7, 64, 101])
def test_the_range_of_a_table_is_that_of_its_points_and_ends(count):
    random = np.random.default_rng(count)
    x = np.arange(count, dtype=float)
    y = random.normal(size=count)
    lows, highs = np.sort(random.integers(-4, 2 * count + 4, (2, 300)) / 2, axis=0)
    values = [np.append(y[(low <= x) & (x <= high)], np.interp([low, high], x, y)) for low, high in zip(lows, highs)]
    least, largest = Lookup(x, y, is_step=False, repeats=False).range_over(lows, highs)
    assert least.tolist() == [each.min() for each in values]
    assert largest.tolist() == [each.max() for each in values]


def test_like_formulas_are_evaluated_as_one(monkeypatch):
    times = np.linspace(0, 2, 5)
    sizes = np.arange(2.0, 302)[:, None]
    nodes = [apply("sin", T * 6 + size) * size for size in sizes.flat]
    nodes += [apply("where", apply("<", T, size / 100), size, 0) for size in sizes.flat]
    nodes += [number(size) for size in sizes.flat]
    expected = np.vstack([np.sin(6 * times + sizes) * sizes, (times < sizes / 100) * sizes, sizes + 0 * times])
    order = np.random.default_rng(0).permutation(len(nodes))
    batch = FormulaBatch([Formula(nodes[index], "power") for index in order])
    calls = []
    evaluate = Formula.__call__
    monkeypatch.setattr(Formula, "__call__", lambda formula, **at: calls.append(formula) or evaluate(formula, **at))
    assert batch(times) == pytest.approx(expected[order], abs=1e-12)
    assert len(calls) == 3


def test_a_table_is_followed_however_many_of_its_rows_the_run_passes(monkeypatch):
    monkeypatch.setattr(signals, "MOST_PIECES", 300)
    x = np.arange(500.0)
    table = Formula(Node("call", (T,), Lookup(x, np.sin(x), is_step=False, repeats=False)), "air")
    resolution, too_fast = resolve_signals([table, Formula(apply("sin", T * 1e4), "air")], 499, 1e-3)
    assert resolution.is_proven
    assert np.isin(x[1:-1], resolution.jumps).all()
    assert not too_fast.is_proven


@pytest.mark.parametrize("most_pieces", [signals.MOST_PIECES, 1500])
def test_like_signals_are_resolved_together_as_each_is_alone(monkeypatch, most_pieces):
    monkeypatch.setattr(signals, "MOST_PIECES", most_pieces)
    switches = np.linspace(0.1, 0.9, 6)
    family = [Formula(apply("cos", T * (30 * at)) * apply("<", at, T), "power") for at in switches]
    for signal, switch, together in zip(family, switches, resolve_signals(family, 1.0, 1e-4)):
        (alone,) = resolve_signals([signal], 1.0, 1e-4)
        assert together.is_proven
        assert together.jumps == pytest.approx([switch], abs=1e-15)
        assert np.array_equal(together.starts, alone.starts)
        assert together.steps == pytest.approx(alone.steps)


def test_the_strictest_of_many_signals_limits_the_step():
    random = np.random.default_rng(0)
    steps = 2.0 ** -random.integers(6, 30, (11, 8))
    starts = np.arange(8) / 8
    resolutions = [Resolution(starts + (starts > 0) * i / 1e3, steps[i], np.empty(0), [], True) for i in range(11)]
    timeline = Timeline(resolutions, 1.0)
    assert [timeline.longest_step(start + 0.05) for start in starts] == steps.min(axis=0).tolist()
