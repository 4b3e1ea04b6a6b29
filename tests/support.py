"""Helpers that many tests share."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pvem

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))
TIME_LIMIT = 240

FAST = "exp(20*t) * sin(pi*x) * sin(pi*y)"  # grows quickly enough to show errors of the mass


def solve(case="manufactured", comm=None, restart=False, overwrite=False, **overrides):
    """Overrides are written `time__end=2`."""
    dotted = {key.replace("__", "."): value for key, value in overrides.items()}
    return pvem.solve(case, comm, overrides=dotted, restart=restart, overwrite=overwrite)


def command(*arguments, ranks=1):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def python(*arguments, ranks=1, limit=TIME_LIMIT, **options):
    # An explicit environment leaves out what MPI has put into this process behind Python's back.
    options = {"env": dict(os.environ), "stdin": subprocess.DEVNULL, **options}
    line = ["timeout", "-k", "5", str(limit), *command(*arguments, ranks=ranks)]
    return subprocess.run(line, capture_output=True, text=True, **options)


def run(*arguments, **options):
    return python("-m", "pvem.run", *arguments, **options)


def said(done):
    """The lines on standard error, but for the one that a cold cache of kernels adds."""
    return [line for line in done.stderr.splitlines() if "compiling kernels" not in line]


def summary_of(*arguments, **options):
    done = run("--json", *arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def figures(summary):
    """The numbers of a summary that no partition may change, flattened."""
    varying = {"ranks", "partition", "peak_memory_mb", "seconds", "case", "versions", "format_version"}

    def flatten(key, value):
        if isinstance(value, dict | list):
            for name, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from flatten(f"{key}.{name}", item)
        elif isinstance(value, int | float):
            yield key, value
        else:
            yield f"{key} = {value}", 0

    return {k: v for key, value in summary.items() if key not in varying for k, v in flatten(key, value)}


def rates(summaries, norm):
    errors = np.array([summary["errors"][norm] for summary in summaries])
    sizes = np.array([summary["cells"] for summary in summaries]) ** -0.5
    return np.diff(np.log(errors)) / np.diff(np.log(sizes))


def octagons(count, dent=0.25):
    """The unit square in non-convex octagons: squares whose inner mid-side vertices are pushed aside."""
    index = np.arange(2 * count + 1)
    i, j = np.meshgrid(index, index, indexing="ij")
    x = i + 2 * dent * ((i % 2 == 0) & (j % 2 == 1) & (i > 0) & (i < 2 * count))
    y = j + 2 * dent * ((j % 2 == 0) & (i % 2 == 1) & (j > 0) & (j < 2 * count))
    ring = [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    used = (i % 2 == 0) | (j % 2 == 0)
    number = np.cumsum(used).reshape(used.shape) - 1
    cells = [[number[2 * a + p, 2 * b + q] for p, q in ring] for a in range(count) for b in range(count)]
    return {"points": np.column_stack([x[used], y[used]]) / (2 * count), "cells": np.array(cells)}


def as_arrays(mesh):
    return {"points": mesh.points, "cells": np.split(mesh.connectivity, mesh.offsets[1:-1])}


def discretize(case="manufactured", comm=None, **overrides):
    """The discrete form of a case, for tests that look inside."""
    from pvem.case.load import load_case
    from pvem.equation.discrete_case import DiscreteCase
    from pvem.output.stopwatch import Stopwatch
    from pvem.parallel.startup import start

    loaded = load_case(case, {key.replace("__", "."): value for key, value in overrides.items()})
    return DiscreteCase(loaded, comm or start(), print, Stopwatch())


def manual_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def real_meshes():
    """Other people's meshes with their known measures, if a folder of them lies beside the checkout."""
    table = ROOT.parent / "shared" / "meshes" / "expected.tsv"
    rows = csv.DictReader(table.read_text().splitlines(), delimiter="\t") if table.exists() else []
    return [row | {"path": table.with_name(row["file"])} for row in rows]


def check_real_mesh(row, comm=None):
    summary = solve("patch", comm, mesh__source=row["path"]).summary
    for key in ("cells", "area", "boundary_length"):
        assert summary[key] == pytest.approx(float(row[key]), rel=1e-5)
    assert summary["errors"]["h1_relative"] < 1e-8
