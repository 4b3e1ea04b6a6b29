"""Meshes of shapes: how fast they are made, and how good they are.

mpiexec -n 2 python scripts/benchmarks/shapes.py holes     a million cells with a thousand circular holes
python scripts/benchmarks/shapes.py accuracy               known flows, 200 arrangements, and the stable step
"""

import argparse
import contextlib
import io
import sys
import time
from pathlib import Path

from common import COMM, heading, show  # isort: skip

import numpy as np

from pvem.case.load import load_case
from pvem.mesh.measures import areas_and_perimeters
from pvem.space.domain.subdomain import mesh_share

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import shape_samples as samples

RADIUS = 0.008


def holes() -> None:
    """The holes take a fifth of the square, so the background has 1.25 million cells."""
    grid = np.mgrid[0.5:40, 0.5:25].reshape(2, -1).T / [40, 25]
    centres = grid + np.random.default_rng(0).uniform(-0.003, 0.003, grid.shape)
    shapes = [{"rectangle": [0, 1, 0, 1]}, *({"circle": [x, y, RADIUS], "hole": True} for x, y in centres)]
    mesh_share(load_case("heat-sink"), COMM, print)  # compile the kernels
    heading("Background", "Ranks", "Cells", "Error of the holes' area", "Seconds", "Processor seconds of a rank")
    for source in ("voronoi:1260000", "quad:1130x1130"):
        case = load_case({"mesh": {"source": source, "shape": shapes}, "time": {"scheme": "steady"}})
        COMM.Barrier()
        began = time.perf_counter()
        used = time.process_time()
        mesh = mesh_share(case, COMM, print)
        used = max(COMM.allgather(time.process_time() - used))
        seconds = time.perf_counter() - began
        cells = COMM.allreduce(mesh.cell_count)
        area = COMM.allreduce(areas_and_perimeters(mesh)[0].sum())
        show(source, COMM.size, f"{cells:,}", (1 - area) / (len(centres) * np.pi * RADIUS**2) - 1, seconds, used)


def accuracy() -> None:
    heading("Background", "Disc in a square", "Pipe")
    for pattern in ("quad:{0}x{0}", "voronoi:{1}"):
        for count in (16, 32, 64, 128, 256):
            source = pattern.format(count, count**2)
            show(source, samples.disc_error(source), samples.pipe_error(source))

    heading("Arrangements", "Largest error of an area", "Of a linear field, relative in H1")
    with contextlib.redirect_stderr(io.StringIO()):  # many have shapes that are painted over
        errors = np.array([samples.check_arrangement(seed) for seed in range(200)])
    show(len(errors), *errors.max(axis=0))

    heading("Background", "Order", "Least stable step, of the uncut mesh's", "Median")
    for source in ("quad:24x24", "voronoi:576"):
        for order in (1, 2):
            steps = [samples.stable_step(source, samples.thick_features(seed), order) for seed in range(200)]
            ratios = np.array(steps) / samples.stable_step(source, order=order)
            show(source, order, ratios.min(), np.median(ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["holes", "accuracy"])
    {"holes": holes, "accuracy": accuracy}[parser.parse_args().part]()
