"""Stage rates of whole explicit runs against another checkout, such as the last release, and what history rows cost.

git worktree add ../released COMMIT
python scripts/benchmarks/against.py ../released
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

SPOT = "exp(-((x - 0.5 - 0.3*cos(2*pi*t))^2 + (y - 0.5 - 0.3*sin(2*pi*t))^2) / 0.05^2)"
SMALL = {"mesh.source": "voronoi:2000", "time.scheme": "ssprk3", "time.end": 0.3}
LARGE = {"mesh.source": "quad:500x500", "time.scheme": "ssprk3", "time.end": 4e-4}
CONTROLLED = {"mesh.source": "voronoi:2000", "time.scheme": "sdirk", "time.end": 1, "time.tolerance": 1e-4}
RUNS = {
    "ssprk3, 4,000 unknowns": SMALL,
    "ssprk3, 250,000 unknowns": LARGE,
    "rkl2, 250,000 unknowns": LARGE | {"time.scheme": "rkl2", "time.end": 4e-3, "time.dt": 1e-4},
    "ssprk3, order 2": SMALL | {"method.order": 2, "time.end": 0.01},
    "ssprk3, a reaction": LARGE | {"equation.reaction": "u - u^3", "time.end": 2e-4},
    "ssprk3, a moving source": LARGE | {"equation.source": SPOT, "time.end": 2e-4},
    "sdirk": CONTROLLED,
    "sdirk, 1,000 rows": CONTROLLED | {"output.history_every": 1e-3, "output.directory": "out"},
    "sdirk, a linear reaction": CONTROLLED | {"equation.reaction": "-3*u"},
}

# It uses the public interface alone, so that any release can run it.
WORKER = """
import json, sys, pvem
for line in sys.stdin:
    print(json.dumps(pvem.solve("manufactured", overrides=json.loads(line), overwrite=True).summary), flush=True)
"""


def start_worker(checkout: Path, folder: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=folder, env=environment, text=True, **pipes)


def run(worker: subprocess.Popen, overrides: dict) -> tuple[float, int, int]:
    """Return the seconds after the set-up, the steps and the stages."""
    print(json.dumps(overrides), file=worker.stdin, flush=True)
    summary = json.loads(worker.stdout.readline())
    seconds = summary["seconds"]["integrate"] + summary["seconds"]["output"] * ("output.directory" in overrides)
    return seconds, summary["steps"], summary["operator_applications"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        start_worker(arguments.checkout, folder) as other,
        start_worker(Path(__file__).parents[2], folder) as this,
    ):
        print("| Run | Steps there | Here | Stages there | Here | Seconds there | Here | Speed-up |")
        print("|---|--:|--:|--:|--:|--:|--:|--:|")
        for name, overrides in RUNS.items():
            turns = [(run(other, overrides), run(this, overrides)) for _ in range(arguments.repeats)]
            seconds, steps, stages = zip(*map(min, zip(*turns)))
            cells = [name, *steps, *stages, *(f"{each:.3f}" for each in seconds), f"{seconds[0] / seconds[1]:.2f}"]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
