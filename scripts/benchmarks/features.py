"""What a stage costs with each feature, in linear stages on the same mesh; and a year of hourly weather.

python scripts/benchmarks/features.py [voronoi:500000]
"""

import sys
from collections.abc import Callable
from typing import Any

from common import COMM, best_seconds, heading, show  # isort: skip

import numpy as np

import pvem
from pvem.base.work import Work
from pvem.case.load import load_case
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.spectrum import measure_spectrum
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.petsc import Resources
from pvem.stepping.rkl2 import RKL2, stability_limit

STAGES = 41  # of a step of rkl2, whose checks between the steps count too
MELTING = {"latent_heat": 1, "melting": 0.5}
FEATURES: dict[str, dict[str, Any]] = {
    "linear": {},
    "K and c jump, latent heat": {
        "material": {"conductivity": "2 if u < 0.5 else 1", "capacity": "1 if u < 0.5 else 2", **MELTING}
    },
    "K = 1 + u^2, latent heat": {"material": {"conductivity": "1 + u^2", **MELTING}},
    "K = 1 + x u, latent heat": {"material": {"conductivity": "1 + x*u", **MELTING}},
    "Gray-Scott, two fields": {
        "material": {"conductivity": {"u": 2e-5, "v": 1e-5}},
        "equation": {
            "fields": ["u", "v"],
            "reaction": {"u": "0.035*(1 - u) - u*v^2", "v": "u*v^2 - 0.1*v"},
            "initial": {"u": "1 - x/2", "v": "x*y/4"},
        },
    },
}


def stepper(mesh: str, changes: dict[str, Any], resources: Resources) -> Callable[[], int]:
    """It takes two steps, and returns their stages."""
    case = {"mesh": {"source": mesh}, "equation": {"initial": "x"}, "time": {"end": 1}} | changes
    discrete = DiscreteCase(load_case(case), COMM, print, Stopwatch())
    equation = discrete.equation(lumped=True)
    scheme = RKL2(equation, measure_spectrum(equation), Work(), resources, 0.9, is_controlled=True)
    scheme.set_rows(discrete.initial_rows(equation))
    dt = 0.8 * stability_limit(STAGES) / (scheme.spectrum.upper_bound + 1.25 * sum(scheme.excess(0.0)))

    def steps() -> int:
        before = scheme.work.applications
        for _ in range(2):
            scheme.attempt(0.0, dt)
            scheme.accept()
            equation.check_state(scheme.state(0.0))
        return scheme.work.applications - before

    return steps


def stage_costs(mesh: str) -> None:
    heading("feature", "ms a stage", "linear stages")
    with Resources() as resources:
        steppers = [stepper(mesh, changes, resources) for changes in FEATURES.values()]
        seconds = np.array(best_seconds(*steppers, repeats=3)) / [steps() for steps in steppers]
    for name, each in zip(FEATURES, seconds.tolist()):
        show(name, 1e3 * each, float(each / seconds[0]))


def year_of_weather() -> None:
    hours = np.arange(8761)
    noise = np.random.default_rng(0).normal(size=len(hours))
    air = 10 - 10 * np.cos(2 * np.pi * hours / 8760) - 5 * np.cos(2 * np.pi * hours / 24) + noise
    case = {
        "tables": {"air": {"points": np.column_stack([3600 * hours, air])}},
        "mesh": {"source": "voronoi:100", "box": [0, 0.3, 0, 0.3]},
        "material": {"conductivity": 1.5, "capacity": 2e6},
        "boundary": [
            {"tag": "left", "robin": {"coefficient": 25, "ambient": "air(t)"}},
            {"tag": "right", "robin": {"coefficient": 8, "ambient": 20}},
        ],
        "equation": {"initial": 10},
        "time": {"end": 3600 * 8760},
    }
    summary = pvem.solve(case).summary
    heading("a wall of 100 cells through a year of hourly values", "steps", "seconds")
    show(summary["scheme"], summary["steps"], summary["seconds"]["total"])


if __name__ == "__main__":
    stage_costs(sys.argv[1] if len(sys.argv) > 1 else "voronoi:500000")
    year_of_weather()
