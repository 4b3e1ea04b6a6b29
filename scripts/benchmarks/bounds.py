"""What `method.bounds` does to two problems with strong anisotropy, and what it costs.

python scripts/benchmarks/bounds.py
"""

import contextlib
import io
import sys
import time
from pathlib import Path
from typing import Any

from common import heading, show  # isort: skip

import pvem

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from bounded_cases import holed_square, ring, ring_error


def run(case: dict[str, Any], bounds: list[float] | None) -> tuple[pvem.Result, float]:
    """The result, and the processor time of its steps."""
    with contextlib.redirect_stderr(io.StringIO()), pvem.Solver(case, overrides={"method.bounds": bounds}) as solver:
        began = time.process_time()
        solver.advance()
        seconds = time.process_time() - began
        return solver.result(), seconds


def extremes(result: pvem.Result) -> str:
    return f"{result.history['min'].min():.6g} to {result.history['max'].max():.6g}"


def main() -> None:
    run(ring("voronoi:100", scheme="rkl2"), [10, 12])  # loads the kernels
    heading("Ring", "Bounds", "u", "L1 error", "Change of heat", "Heat moved", "Steps", "Seconds")
    for name, settings in {
        "`rkl2`, dt = 0.1": {"scheme": "rkl2", "dt": 0.1},
        "`rkl2`": {"scheme": "rkl2"},
        "`ssprk3`": {"scheme": "ssprk3"},
        "`sdirk`": {"scheme": "sdirk"},
    }.items():
        for bounds in (None, [10.0, 12.0]):
            result, seconds = run(ring("voronoi:10000", **settings) | {"output": {"history_every": 0.5}}, bounds)
            heat = result.history["heat"]
            moved = result.summary["bounds"]["heat_moved"] if bounds else ""
            figures = f"{ring_error(result):.2e}", f"{abs(heat[-1] / heat[0] - 1):.0e}", moved
            show(name, "yes" if bounds else "no", extremes(result), *figures, result.summary["steps"], seconds)

    heading("Square with a hole", "Bounds", "u", "Flow from the hole", "Flow out", "Steps", "Seconds")
    for scheme in ("steady", "implicit-euler", "sdirk", "rkl2"):
        bounds = None if scheme == "steady" else [0.0, 2.0]
        result, seconds = run(holed_square("voronoi:1000", scheme=scheme, end=0.3), bounds)
        flows = result.summary["boundary_flows"]
        figures = f"{flows['hole']:.2f}", f"{-flows['outside']:.2f}", result.summary["steps"] or ""
        show(f"`{scheme}`", "yes" if bounds else "no", extremes(result), *figures, seconds)


if __name__ == "__main__":
    main()
