import ctypes
from dataclasses import replace
from functools import cache

import numpy as np
import pymetis
import pytest
from mpi4py import MPI

from pvem.base.arrays import offsets_of
from pvem.mesh.generators import generate
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import twins
from pvem.parallel.clusters import cluster_cells, cluster_links, touching
from pvem.parallel.partition import partition
from pvem.parallel.smoothing import smooth_borders

pytestmark = pytest.mark.mpi
comm = MPI.COMM_WORLD


def joined(*meshes):
    firsts = offsets_of([len(mesh.points) for mesh in meshes])
    return Mesh.untagged(
        np.concatenate([mesh.points for mesh in meshes]),
        offsets_of(np.concatenate([mesh.sizes for mesh in meshes])),
        np.concatenate([mesh.connectivity + first for mesh, first in zip(meshes, firsts)]),
    )


def graded():
    """A quarter ring whose cells are square, and shrink by fourteen orders of magnitude towards its centre."""
    mesh = generate("quad:800x40", box=(-32, 0, 0, 1.6))
    radius, angle = np.exp(mesh.points[:, :1]), mesh.points[:, 1]
    return replace(mesh, points=radius * np.column_stack([np.cos(angle), np.sin(angle)]))


MESHES = {
    "voronoi": cache(lambda: generate("voronoi:50000", smoothing=1)),
    "stretched": cache(lambda: generate("quad:2000x20")),
    "distorted": cache(lambda: generate("distorted:250x250")),
    "graded": cache(graded),
    "pieces": cache(lambda: joined(generate("quad:150x150"), generate("quad:90x90", box=(1e9, 1e9 + 1, 0, 1)))),
}


def owners_of(mesh, parts=None, holders=None):
    """Partition a mesh whose cells are dealt out to `holders`, by default in runs; every rank gets all the owners."""
    holders = np.arange(mesh.cell_count) * comm.size // mesh.cell_count if holders is None else holders
    mine = partition(comm, mesh.take(np.flatnonzero(holders == comm.rank)), parts)
    owners = np.empty(mesh.cell_count, np.int32)
    owners[np.argsort(holders, kind="stable")] = np.concatenate(comm.allgather(mine))
    assert mine.dtype == np.int32
    return owners


def halo(mesh, owners):
    copies = np.unique(mesh.connectivity.astype(np.int64) * 1000 + np.repeat(owners, mesh.sizes))
    return len(copies) - len(mesh.points)


def whole_graph_owners(mesh, parts):
    twin, cells = twins(mesh), mesh.side_cells()
    graph = pymetis.CSRAdjacency(offsets_of(np.bincount(cells[twin >= 0])), cells[twin[twin >= 0]].astype(np.int64))
    return np.array(pymetis.part_graph(parts, graph).vertex_part)


@pytest.mark.parametrize(
    ("name", "parts"), [("voronoi", 64), ("stretched", 16), ("distorted", 7), ("graded", 64), ("pieces", 3)]
)
@pytest.mark.ranks(1, 3)
def test_load_and_halo_match_metis_on_the_whole_graph(name, parts):
    mesh = MESHES[name]()
    owners = owners_of(mesh, parts)
    assert np.bincount(owners).max() <= 1.05 * mesh.cell_count / parts
    assert halo(mesh, owners) <= 1.2 * halo(mesh, whole_graph_owners(mesh, parts))


@pytest.mark.parametrize("holders", ["scattered", "first"])
def test_any_rank_may_hold_any_cell(holders):
    mesh = MESHES["voronoi"]()
    holders = np.random.default_rng(0).integers(comm.size if holders == "scattered" else 1, size=mesh.cell_count)
    owners, again = owners_of(mesh, 5, holders), owners_of(mesh, 5, holders)
    assert np.array_equal(owners, again)
    assert np.bincount(owners).max() <= 1.05 * mesh.cell_count / 5
    assert halo(mesh, owners) <= 1.2 * halo(mesh, whole_graph_owners(mesh, 5))


def test_links_count_the_edges_between_clusters():
    share = generate("quad:8x8", part=comm.rank, parts=comm.size)
    clusters = (share.cell_ids % 8 >= 3) + 2 * (share.cell_ids // 8 >= 6)
    twin = twins(share)
    pairs, on_rim = touching(comm, share, np.where(twin < 0, -1, share.side_cells()[twin]), clusters)
    links = comm.bcast(cluster_links(comm, pairs, 4))
    assert links.tolist() == [[0, 1, 6], [0, 2, 3], [1, 3, 5], [2, 3, 2]]
    assert set(np.flatnonzero(on_rim)) == set(share.side_cells()[(twin < 0) & (share.side_labels == 0)])


def test_smoothing_straightens_a_border_around_fixed_cells():
    mesh = generate("quad:60x12")
    twin, (row, column) = twins(mesh), np.divmod(mesh.cell_ids, 60)
    owners = (column >= np.where(row % 4 < 2, 29, 31)).astype(np.int32)
    owners[0], fixed = 1, mesh.cell_ids == 0
    smooth_borders(mesh.offsets, np.where(twin < 0, twin, mesh.side_cells()[twin]), fixed, owners, 2, 500)
    assert owners[0] == 1
    assert halo(mesh, owners) == 13 + 3


def test_the_graph_stays_small():
    _, count = cluster_cells(comm, generate("quad:300x300", part=comm.rank, parts=comm.size), 500)
    assert 250 < count < 1000


def test_there_is_one_part_for_each_rank():
    owners = owners_of(generate("quad:24x24"))
    assert np.bincount(owners) == pytest.approx([576 / comm.size] * comm.size, rel=0.05)


@pytest.mark.parametrize("cells", [1, 7, 65, 400, 1024])
def test_few_cells_are_spread_out_in_silence(cells, capfd):
    counts = np.bincount(owners_of(generate(f"voronoi:{cells}"), 64), minlength=64)
    assert len(counts) == 64
    assert np.count_nonzero(counts) >= 0.9 * min(cells, 64)
    assert counts.max() <= 1.25 * cells / 64 + 1
    ctypes.CDLL(None).fflush(None)  # METIS prints through C's buffer
    assert capfd.readouterr().out == ""


def test_cells_that_touch_nothing():
    mesh = joined(*(generate("quad:1x1", box=(2 * k, 2 * k + 1, 0, 1)) for k in range(40)))
    assert np.bincount(owners_of(mesh, 4)).tolist() == [10] * 4


def test_no_cells_at_all():
    assert len(partition(comm, Mesh.empty(), 3)) == 0
