"""What each scheme would cost, by a fixed model: no clock is read, so the choice is the same on every run.

The figures are seconds on one core, fitted with scripts/benchmarks/schemes.py. Only their ratios matter.
"""

import math
from typing import NamedTuple

from pvem.case.signals import Signals
from pvem.parallel.collective import total
from pvem.stepping.explicit import legendre_stages
from pvem.stepping.spectrum import Spectrum
from pvem.stepping.tableaus import SSP
from pvem.system.assembly import System
from pvem.system.solvers import is_direct


class Cost(NamedTuple):
    seconds: float
    dt: float | None  # if fixed beforehand
    automatic: bool  # whether `auto` may choose it


def estimate_costs(system: System, spectrum: Spectrum, signals: Signals) -> dict[str, Cost]:
    time, rows = system.space.case.settings.time, system.numbering.global_rows
    assert time.end is not None
    entries = total(system.comm, int(system.stiffness.indptr[system.numbering.rows]))
    stiffness = spectrum.upper_bound * time.end
    live = bool(system.moving_source) + bool(system.physics.reaction)
    setup = 0.3 + 2e-7 * entries
    stage = 2e-6 + 3.5e-10 * entries + live * (5e-5 + 1e-8 * rows)
    solve = 3e-4 + (1.5e-8 * entries if is_direct(rows) else 2e-7 * entries)
    factor = 3e-7 * entries
    if system.physics.reaction:
        solve *= 8

    def count(dt: float | None, otherwise: float) -> float:
        return math.ceil(time.end / dt if dt else otherwise)

    costs = {}
    for name, tableau in SSP.items():
        steps = count(time.dt, stiffness / (2 * time.cfl * tableau.ssp_coefficient))
        costs[name] = Cost(setup + steps * len(tableau.rows) * stage, time.dt, False)
    steps = count(time.dt, 100)
    costs["rkl2"] = Cost(setup + steps * (3e-4 + stage * legendre_stages(stiffness / steps / time.cfl)), time.dt, True)
    steps = count(time.dt, 12)
    costs["sdirk"] = Cost(1.3 * setup + 2 * factor + 6 * steps * solve, time.dt, True)
    # The paper's step: half of h = 1 / sqrt(vertices), in units of the end time.
    dt = time.dt or time.end / math.ceil(2 * math.sqrt(system.space.vertex_count))
    costs["implicit-euler"] = Cost(1.3 * setup + factor + count(dt, 0) * solve, dt, False)
    return costs
