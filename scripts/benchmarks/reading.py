"""Time the reading and repair of a mesh file against one with a tenth of the cells.

    python scripts/benchmarks/reading.py [--cells 1000000] [--repeats 3]

Each file is a distorted grid in which a third of the cells are clockwise. The exploded one gives every cell its own
vertices, and the shuffled one also lists those cells in random order. Every read has a new process, as in a run: read
twice in one, only the small file would find its memory already mapped. Start-up and compilation are not timed.
"""

import argparse
import math
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from pvem.mesh.generators import generate
from pvem.mesh.load import read_mesh
from pvem.mesh.native import write_native
from pvem.mesh.polygons import Mesh
from pvem.mesh.vtu import write_vtu


def write_gmsh(mesh: Mesh, path: Path) -> None:
    vertices, cells = len(mesh.points), mesh.cell_count
    with path.open("w") as file:
        file.write(f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 {vertices} 1 {vertices}\n2 1 0 {vertices}\n")
        np.savetxt(file, np.arange(vertices) + 1, "%d")
        np.savetxt(file, mesh.points, "%.16g %.16g 0")
        file.write(f"$EndNodes\n$Elements\n1 {cells} 1 {cells}\n2 1 3 {cells}\n")
        np.savetxt(file, np.column_stack([np.arange(cells), mesh.connectivity.reshape(-1, 4)]) + 1, "%d")
        file.write("$EndElements\n")


def flipped(mesh: Mesh) -> Mesh:
    quads = mesh.connectivity.reshape(-1, 4).copy()
    quads[::3] = quads[::3, ::-1]
    return replace(mesh, connectivity=quads.ravel(), side_labels=np.zeros_like(mesh.side_labels))


def exploded(mesh: Mesh) -> Mesh:
    mesh = flipped(mesh)
    return Mesh.untagged(mesh.points[mesh.connectivity], mesh.offsets, np.arange(len(mesh.connectivity)))


def shuffled(mesh: Mesh) -> Mesh:
    return mesh.take(np.random.default_rng(0).permutation(mesh.cell_count))


FILES = {
    "text.msh": lambda mesh, path: write_gmsh(flipped(mesh), path),
    "binary.vtu": lambda mesh, path: write_vtu(flipped(mesh), path),
    "exploded.vtu": lambda mesh, path: write_vtu(exploded(mesh), path),
    "shuffled.vtu": lambda mesh, path: write_vtu(exploded(shuffled(mesh)), path),
    "native.h5": write_native,
}


def time_one_read(path: Path, side: int) -> float:
    read_mesh(path.with_name(f"tiny-{path.name}"))  # load the kernels and libraries
    start = time.process_time()
    mesh = read_mesh(path)
    seconds = time.process_time() - start
    assert (mesh.cell_count, len(mesh.points)) == (side**2, (side + 1) ** 2)
    return seconds


def seconds_to_read(path: Path, side: int, repeats: int) -> float:
    FILES[path.name](generate("distorted:10x10"), path.with_name(f"tiny-{path.name}"))
    FILES[path.name](generate(f"distorted:{side}x{side}"), path)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return min(pool.submit(time_one_read, path, side).result() for _ in range(repeats))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    sides = [round(math.sqrt(cells)) for cells in (args.cells / 10, args.cells)]
    print(f"| File | {sides[0] ** 2:,} cells (CPU s) | {sides[1] ** 2:,} cells (CPU s) | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in FILES:
            small, large = (seconds_to_read(Path(folder, name), side, args.repeats) for side in sides)
            print(f"| {name} | {small:.3f} | {large:.3f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
