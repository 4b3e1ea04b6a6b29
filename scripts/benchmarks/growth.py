"""What ten times the size costs, for inputs that can be large although the mesh is not.

    python scripts/benchmarks/growth.py [--only NAME ...]

Each job has a new process, which first does a tiny job of the same kind. The seconds are processor time, and the memory
is how far the peak then rises.
"""

import argparse
import contextlib
import datetime
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from common import heading, show  # isort: skip

import numpy as np

import pvem
from pvem.cli.main import main as run_command

STEADY = {"equation": {"source": 1}, "time": {"scheme": "steady"}}


class Job(NamedTuple):
    title: str
    sizes: tuple[int, int, int]  # the tiny one, and the two that are compared
    work: Callable[[int], object]
    prepare: Callable[[int], object] | None = None  # writes the input


def graded_case(cells: int, order: int) -> dict[str, Any]:
    """Nearly all of about so many cells lie in a tiny disc."""
    radius = 0.0008 * math.sqrt(cells / 147_000)
    size = f"1e-5 + 0.5*max(0, hypot(x - 0.517, y - 0.517) - {radius})"
    mesh = {"source": "quad:32x32", "size": size}
    return {"mesh": mesh, "method": {"order": order}, "time": {"end": 1e-15, "scheme": "ssprk3"}}


def save_graded(cells: int) -> None:
    pvem.solve(graded_case(cells, 1) | {"equation": {"initial": "x*y"}, "output": {"directory": f"graded-{cells}"}})


def start_from_graded(order: int, cells: int) -> None:
    pvem.Solver(graded_case(cells, order) | {"equation": {"initial_from": f"graded-{cells}"}}).close()


def solve_in_outline(points: int) -> None:
    angles = 2 * np.pi * np.arange(points) / points
    outline = (1 + 0.1 * np.sin(7 * angles)) * np.array([np.cos(angles), np.sin(angles)])
    mesh = {"source": "quad:100x100", "shape": [{"polygon": outline.T}]}
    pvem.solve({"mesh": mesh, "boundary": [{"dirichlet": 0}]} | STEADY)


def write_table(start: int | datetime.datetime, step: Any, rows: int) -> None:
    with open(f"air-{rows}.csv", "w") as file:
        file.write("t,T\n")
        file.writelines(f"{start + row * step},{10 + 8 * math.sin(row / 4):.1f}\n" for row in range(rows))


def start_with_table(rows: int) -> None:
    case = {"mesh": {"source": "quad:4x4"}, "boundary": [{"dirichlet": "air(t)"}], "time": {"end": 86400}}
    pvem.Solver(case | {"tables": {"air": {"file": f"air-{rows}.csv"}}}).close()


def solve_with_holes(count: int) -> None:
    across = math.ceil(math.sqrt(count))
    shapes: list[dict[str, Any]] = [{"rectangle": [0, 1, 0, 1], "tag": "plate"}]
    boundaries = []
    for hole in range(count):
        row, column = divmod(hole, across)
        circle = [(column + 0.5) / across, (row + 0.5) / across, 0.3 / across]
        shapes.append({"circle": circle, "hole": True, "tag": f"hole {hole}"})
        boundaries.append({"tag": f"hole {hole}", "robin": {"coefficient": hole + 1, "ambient": 1}})
    pvem.solve({"mesh": {"source": "quad:100x100", "shape": shapes}, "boundary": boundaries} | STEADY)


def solve_with_sources(power: str, count: int) -> None:
    points = np.random.default_rng(0).random((count, 2))
    sources = [{"at": point, "power": power.format(index + 1)} for index, point in enumerate(points)]
    case = {"mesh": {"source": "quad:30x30"}, "boundary": [{"dirichlet": 0}], "time": {"end": 1}}
    pvem.solve(case | {"point_source": sources})


def save_states(count: int) -> None:
    output = {"output.every": 1 / count, "output.directory": f"states-{count}"}
    pvem.solve("iso", overrides={"mesh.source": "quad:8x8", "time.end": 1} | output)


def animate(count: int) -> None:
    run_command(["plot", "animation", f"states-{count}", f"{count}.gif", "--frames", str(count), "--dpi", "200"])


CELLS = 1_000, 14_700, 147_000
ROWS = 100, 100_000, 1_000_000
ENTRIES = 4, 100, 1_000
JOBS = {
    "graded": Job("Cells of a graded mesh, for `initial_from`", CELLS, partial(start_from_graded, 1), save_graded),
    "graded-2": Job("The same at order 2", CELLS, partial(start_from_graded, 2), save_graded),
    "outline": Job("Corners of an outline on `quad:100x100`", (100, 10_000, 100_000), solve_in_outline),
    "table": Job("Rows of a table of numbers", ROWS, start_with_table, partial(write_table, 0, 3600)),
    "dates": Job(
        "Rows of a table with dates",
        ROWS,
        start_with_table,
        partial(write_table, datetime.datetime(2000, 1, 1), datetime.timedelta(minutes=10)),
    ),
    "entries": Job("Tagged holes, each with a Robin entry", ENTRIES, solve_with_holes),
    "sources": Job("Point sources with one course in t", ENTRIES, partial(solve_with_sources, "{0} * (1 + sin(6*t))")),
    "phases": Job(
        "Switched sources, each with its phase", ENTRIES, partial(solve_with_sources, "sin(6*t + {0}) * (t > 0.3)")
    ),
    "frames": Job("Frames of an animation, at 200 dpi", (2, 20, 200), animate, save_states),
}


def peak_megabytes() -> float:
    """Of this process alone; `getrusage` would count the one that started it."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(job: Job, size: int) -> tuple[float, float]:
    job.work(job.sizes[0])
    megabytes = peak_megabytes()
    seconds = time.process_time()
    job.work(size)
    return time.process_time() - seconds, peak_megabytes() - megabytes


def measure_apart(name: str, size: int) -> tuple[float, float]:
    job = JOBS[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if job.prepare:
            job.prepare(job.sizes[0])
            job.prepare(size)
        line = [sys.executable, __file__, "--measure", name, str(size)]
        done = subprocess.run(line, env=dict(os.environ), capture_output=True, text=True, timeout=1800)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def compare(names: list[str]) -> None:
    heading("What grows", "From", "To", "Seconds", "Then", "Ratio", "MB", "Then", "Ratio")
    for name in names:
        sizes = JOBS[name].sizes[1:]
        seconds, megabytes = zip(*(measure_apart(name, size) for size in sizes))
        small, large = (max(1, round(each)) for each in megabytes)
        counts = (f"{size:,}" for size in sizes)
        show(JOBS[name].title, *counts, *seconds, seconds[1] / seconds[0], f"{small:,}", f"{large:,}", large / small)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(JOBS[arguments.measure[0]], int(arguments.measure[1]))))
    else:
        compare(arguments.only)
