"""The times at which a run saves its states and adds rows to its history."""

from collections import deque
from typing import NamedTuple

import numpy as np

from pvem.case.schema import Settings

SAME_TIME = 1e-12  # times this close, relatively, are one
JUMP_ULPS = 16  # how well the time of a jump is known, in units of the last place


class OutputTimes(NamedTuple):
    """Both lists rise from 0 to the end of the run, and every time of a state is that of a row too."""

    states: list[float]
    rows: list[float]


def output_times(settings: Settings) -> OutputTimes:
    """Of two times that are the same but for round-off, the later one stands for both."""
    end = settings.time.duration
    wanted = [(time, True) for time in (0.0, *_multiples(settings.output.every, end), end)]
    wanted += [(time, False) for time in _multiples(settings.output.history_every, end)]
    saves_state: dict[float, bool] = {}
    kept = np.inf
    for time, is_state in sorted(wanted, reverse=True):
        if time <= kept * (1 - SAME_TIME):
            kept = time
        saves_state[kept] = saves_state.get(kept, False) or is_state
    rows = sorted(saves_state)
    return OutputTimes([time for time in rows if saves_state[time]], rows)


def still_due(times: list[float], now: float, last_saved: float | None) -> deque[float]:
    """Return those of the output `times` that are left for a run which stands at `now`.

    The end is due until it has been saved itself, however close to it the last output lies.
    """
    after = -np.inf if last_saved is None else last_saved * (1 + SAME_TIME)
    due = deque(time for time in times[:-1] if time >= now * (1 - SAME_TIME) and time > after)
    if last_saved != times[-1]:
        due.append(times[-1])
    return due


def output_interval(settings: Settings) -> float:
    """Return the longest step of a run that lands on every output."""
    return min(settings.time.duration, settings.output.every or np.inf, settings.output.history_every or np.inf)


def _multiples(interval: float | None, end: float) -> list[float]:
    """Return the multiples below `end`, rounded so that three tenths is 0.3."""
    times = (float(f"{index * interval:.15g}") for index in range(1, int(end / interval) + 1)) if interval else ()
    return [time for time in times if time < end]
