"""Figures of whole jobs: start-up, memory and set-up up to ten million unknowns, two ranks, and the cost of output."""

import argparse
import statistics
import tempfile
import time

from common import heading, launch, setup_seconds, show, stage_rate, summary


def stages(cells: int, count: int) -> list[object]:
    """The arguments for about `count` stages on a Voronoi mesh."""
    return ["iso", "--mesh", f"voronoi:{cells}", "--set", "mesh.interfaces=[]", "--end", count / 15 / cells]


def start_up() -> None:
    heading("job", "ranks", "seconds", "relative L2 error")
    accurate = ["--mesh", "voronoi:400", "--order", 4, "--scheme", "auto"]
    for name, arguments, ranks in (("no arguments", [], 1), ("no arguments", [], 64), ("order 4", accurate, 1)):
        summary(launch(*arguments, ranks=min(ranks, 2)))
        began = time.perf_counter()
        result = summary(launch(*arguments, ranks=ranks))
        show(name, ranks, time.perf_counter() - began, f"{result['errors']['l2_relative']:.2g}")


def large() -> None:
    heading(
        "unknowns", "ranks", "mesh, s", "set-up, s", "bytes an unknown", "largest rank / mean", "load", "stage rate"
    )
    for ranks, sizes in ((2, (500_000, 1_000_000, 5_000_000)), (16, (5_000_000,))):
        summary(launch(*stages(1000, 30), ranks=ranks))
        idle = min(summary(launch(*stages(1000, 30), ranks=ranks))["peak_memory_mb"])
        for cells in sizes:
            result = summary(launch(*stages(cells, 300), ranks=ranks))
            used = [peak - idle for peak in result["peak_memory_mb"]]
            memory = round(sum(used) * 2**20 / result["dofs"]), max(used) / statistics.mean(used)
            times = result["seconds"]["mesh"], setup_seconds(result)
            show(f"{result['dofs']:,}", ranks, *times, *memory, result["partition"]["imbalance"], stage_rate(result))


def two_ranks() -> None:
    heading("two ranks, stage rate", "two half-size jobs together", "ratio")
    for _ in range(3):
        shared = stage_rate(summary(launch(*stages(500_000, 4000), ranks=2)))
        apart = sum(stage_rate(summary(job)) for job in [launch(*stages(250_000, 4000)) for _ in range(2)])
        show(shared, apart, shared / apart)


def output() -> None:
    heading("run, s", "of which output, s", "share")
    arguments = stages(500_000, 8000)
    with tempfile.TemporaryDirectory() as folder:
        seconds = summary(launch(*arguments, "--set", f"output.every={arguments[-1] / 20}", "--output", folder))[
            "seconds"
        ]
    show(seconds["total"], seconds["output"], seconds["output"] / seconds["total"])


if __name__ == "__main__":
    parts = {part.__name__.replace("_", "-"): part for part in (start_up, large, two_ranks, output)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()
