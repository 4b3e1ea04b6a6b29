"""The times on which a run must land."""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.schema import Settings

SAME_TIME = 1e-12  # times this close, relatively, are one
JUMP_ULPS = 16  # how well the time of a jump is known, in units of the last place


class Stop(NamedTuple):
    time: float
    saves_state: bool
    adds_row: bool  # to the history


def output_interval(settings: Settings) -> float:
    """No step is longer, since the steps land on every output."""
    return min(settings.time.duration, settings.output.every or np.inf, settings.output.history_every or np.inf)


def stops_after(start: float, settings: Settings, landings: Array) -> list[Stop]:
    """The output times, and the `landings` that the data ask for. One that falls on an output time is left out."""
    end = settings.time.duration
    wanted = [Stop(end, saves_state=True, adds_row=True)]
    wanted += [Stop(time, saves_state=True, adds_row=True) for time in _multiples(settings.output.every, end)]
    wanted += [Stop(time, saves_state=False, adds_row=True) for time in _multiples(settings.output.history_every, end)]
    outputs: list[Stop] = []
    for stop in sorted(wanted, reverse=True):
        if outputs and stop.time > outputs[-1].time * (1 - SAME_TIME):
            outputs[-1] = outputs[-1]._replace(saves_state=outputs[-1].saves_state or stop.saves_state)
        elif stop.time > start * (1 + SAME_TIME):
            outputs.append(stop)

    taken = np.array([start, *(stop.time for stop in reversed(outputs))])
    landings = landings[(landings > start) & (landings < taken[-1])]
    after = np.searchsorted(taken, landings)
    gaps = np.minimum.reduce([landings - taken[after - 1], taken[after] - landings, np.diff(landings, prepend=-np.inf)])
    kept = landings[gaps > JUMP_ULPS / 2 * np.spacing(landings)]
    return sorted([*outputs, *(Stop(time, saves_state=False, adds_row=False) for time in kept.tolist())])


def _multiples(interval: float | None, end: float) -> list[float]:
    """Rounded, so that three tenths is 0.3."""
    times = (float(f"{index * interval:.15g}") for index in range(1, int(end / interval) + 1)) if interval else ()
    return [time for time in times if time < end]
