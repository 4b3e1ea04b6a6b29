"""What [adapt] gains over a uniform mesh, how near its estimate is, and its memory over many meshes.

python scripts/benchmarks/adaptivity.py [memory] [races] [rates] [estimates]
"""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import heading, show

import pvem

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from exact_problems import PROBLEMS, front, kellogg, lshape, spot

LOOKS = 7  # times at which the true error is taken
# The case, its tolerance, and a uniform mesh whose error is no smaller.
RACES = {
    "wide spot": (spot(0.015, end=0.25), 0.1, "quad:432x432"),
    "narrow spot": (spot(0.008, end=0.13), 0.1, "quad:810x810"),
    "front": (front(4000, 50, 120, "quad:160x2"), 0.05, "quad:9600x120"),
}


def timed(case: dict[str, Any], overrides: dict[str, Any]) -> tuple[float, float, dict[str, Any]]:
    """The processor time without the error norms, the largest H1 error, and the last summary."""
    began = time.process_time()
    errors = []
    with pvem.Solver(case, overrides=overrides) as solver:
        for when in np.linspace(0, case["time"]["end"], LOOKS + 1)[1:]:
            solver.advance(when)
            paused = time.process_time()
            summary = solver.summary()
            errors.append(summary["errors"]["h1_relative"])
            began += time.process_time() - paused
    return time.process_time() - began, max(errors), summary


def races() -> None:
    heading("Problem", "Mesh", "Largest H1 error", "Largest estimate", "Mean unknowns", "New meshes", "Seconds")
    for name, (case, tolerance, uniform) in RACES.items():
        pvem.solve(case, overrides={"adapt.tolerance": 0.5, "time.end": case["time"]["end"] / 10})  # loads the kernels
        seconds, error, summary = timed(case, {"adapt.tolerance": tolerance})
        adapt = summary["adapt"]
        figures = adapt["largest_estimated_error"], adapt["mean_dofs"], adapt["remeshings"]
        show(name, f"tolerance {tolerance}", error, *figures, seconds)
        seconds, error, summary = timed(case, {"mesh.source": uniform})
        show(name, f"`{uniform}`", error, "", float(summary["dofs"]), "", seconds)


def adapted(case: dict[str, Any], order: int, tolerance: float) -> dict[str, Any]:
    overrides = {"adapt": {"tolerance": tolerance, "max_levels": 60}, "method.order": order}
    return pvem.solve(case, overrides=overrides).summary


def rates() -> None:
    heading("Problem", "Order", "Unknowns", "H1 error", "Rate", "Best possible")
    for name, case, order, tolerances in (
        ("L-shape", lshape(), 1, (0.02, 0.002)),
        ("L-shape", lshape(), 2, (0.002, 0.00004)),
        ("Kellogg", kellogg(), 1, (0.1, 0.03)),
    ):
        summaries = [adapted(case, order, tolerance) for tolerance in tolerances]
        dofs = [summary["dofs"] for summary in summaries]
        errors = [summary["errors"]["h1_relative"] for summary in summaries]
        rate = float(np.log(errors[0] / errors[1]) / np.log(dofs[1] / dofs[0]))
        show(name, order, "{:,} to {:,}".format(*dofs), "{:.2g} to {:.2g}".format(*errors), rate, order / 2)


def estimates() -> None:
    heading("Estimate over H1 error", "Order 1", "Order 2", "Order 3", "Order 4")
    for name, case in PROBLEMS.items():
        summaries = [adapted(case, order, tolerance) for order, tolerance in enumerate((0.03, 3e-3, 3e-4, 5e-5), 1)]
        show(name, *(summary["estimated_error"] / summary["errors"]["h1_relative"] for summary in summaries))


def memory() -> None:
    """A front with no data in time, whose planning would leave free memory behind in which a leak could hide."""
    heading("Scheme", "Resident MB after 50 new meshes", "100", "300", "500")
    case = {
        "mesh": {"source": "quad:400x1", "box": [0, 8000, 0, 20]},
        "equation": {"initial": "(1 - tanh((x - 50)/sqrt(8))) / 2", "reaction": "u*(1 - u)*(u - 0.1)"},
        "time": {"end": 14000, "tolerance": 1e-2},
        "adapt": {"tolerance": 0.3},
    }
    for scheme in ("rkl2", "sdirk"):
        resident = []
        with pvem.Solver(case, overrides={"time.scheme": scheme}) as solver:
            for wanted in (50, 100, 300, 500):
                while solver.summary()["adapt"]["remeshings"] < wanted:
                    solver.advance(solver.time + 50)
                resident.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
        show(scheme, *resident)


for part in (memory, races, rates, estimates):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()
