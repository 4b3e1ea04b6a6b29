"""Processor seconds for assembly and for the error norms of one run. PYTHONPATH picks the checkout to time."""

import argparse
import sys
import time

import pvem

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", default="voronoi:91000")
    parser.add_argument("--order", type=int, default=3)
    arguments = parser.parse_args()
    overrides = {"method.order": arguments.order, "time.end": 1e-12}
    pvem.solve(overrides=overrides)  # loads the modules and the kernels
    for name, module in list(sys.modules.items()):
        if name.startswith("pvem") and hasattr(module, "perf_counter"):
            module.perf_counter = time.process_time
    time.perf_counter = time.process_time
    found = pvem.solve(overrides=overrides | {"mesh.source": arguments.mesh}).summary
    seconds = found["seconds"]
    print(f"{found['dofs']:,} unknowns: assembly {seconds['assemble']:.2f} s, error norms {seconds['output']:.2f} s")
