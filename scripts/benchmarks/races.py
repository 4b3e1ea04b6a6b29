"""Processor time on one core, from nothing to a given relative L2 error, beside DOLFINx. See peers.py for its Python.

python scripts/benchmarks/races.py --python peers/bin/python [front] [spot]

Each code takes the best mesh and order that were found for it. Compiling is not timed.
"""

import argparse
import time
from typing import Any, NamedTuple

from common import heading, show  # isort: skip

from peers import peer

import pvem


class Race(NamedTuple):
    error: float
    case: dict[str, Any]
    dolfinx: str  # the degree, the squares along a side, and the steps


RACES = {
    "front": Race(
        4e-5,
        {
            "mesh": {"source": "quad:65x65", "box": [0, 100, 0, 100]},
            "boundary": {"dirichlet": "exact"},
            "equation": {
                "reaction": "u*(1 - u)*(u - 0.1)",
                "source": 0,
                "exact": "1/(1 + exp((0.8*x + 0.6*y - 50)/sqrt(2) - 0.4*t))",
            },
            "method": {"order": 3},
            "time": {"end": 60},
        },
        "3,50,1500",
    ),
    "spot": Race(
        1e-3,
        {
            "mesh": {"source": "quad:40x40"},
            "material": {"conductivity": 0.02},
            "boundary": {"dirichlet": 0},
            "equation": {"exact": "exp(-((x - 0.5 - 0.25*cos(2*pi*t))^2 + (y - 0.5 - 0.25*sin(2*pi*t))^2)/0.03^2)"},
            "method": {"order": 4},
            "time": {"end": 1, "tolerance": 3e-4},
        },
        "3,56,800",
    ),
}


def run(name: str, python: str) -> None:
    race = RACES[name]
    pvem.solve(race.case, overrides={"mesh.source": "quad:8x8", "time.end": 1e-3})
    began = time.process_time()
    error = pvem.solve(race.case).summary["errors"]["l2_relative"]
    seconds = time.process_time() - began
    if theirs := peer(python, f"dolfinx_{name}", race.dolfinx):
        show(name, race.error, error, seconds, theirs["l2_relative"], theirs["seconds"], theirs["seconds"] / seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("races", nargs="*", default=list(RACES))
    parser.add_argument("--python", required=True, help="of the peers' environment")
    arguments = parser.parse_args()
    heading("race", "wanted", "pvem's error", "seconds", "DOLFINx's error", "seconds", "ratio")
    for name in arguments.races:
        run(name, arguments.python)
