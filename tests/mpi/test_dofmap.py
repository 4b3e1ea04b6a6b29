"""Several fields in one DofMap, and vertices that merge or split, against counts from Euler's formula."""

import numpy as np
import pytest
from mpi4py import MPI

from pvem.dofs.dofmap import DofMap
from pvem.dofs.ghosted import Ghosted
from pvem.dofs.nodes import Nodes
from pvem.mesh.generators import generate
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import twins
from pvem.parallel.distribute import add_ghost_cells, migrate
from pvem.space.domain.seams import split_vertices

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def squares(nx, ny, comm=WORLD, periodic=False):
    """Unit squares, dealt out at random, which gives the ranks the worst possible borders."""
    whole = generate(f"quad:{nx}x{ny}", box=(0, nx, 0, ny)) if comm.rank == 0 else Mesh.empty()
    own = migrate(comm, whole, np.random.default_rng(nx).integers(comm.size, size=whole.cell_count))
    x, y = np.rint(own.points).astype(np.int64).T
    return add_ghost_cells(comm, own, (x % nx) * ny + y % ny if periodic else None)


def middles(mesh):
    return (mesh.points[mesh.connectivity] + mesh.points[mesh.side_ends()]) / 2


def pairs_with_equal(places, sides):
    order = np.lexsort(np.round(places[sides], 6).T)
    same = np.flatnonzero(np.isclose(places[sides][order[1:]], places[sides][order[:-1]]).all(axis=1))
    return sides[np.column_stack([order[same], order[same + 1]])]


def dofmap_of(*fields, fixed=None):
    nothing = [np.zeros(len(nodes), bool) for nodes in fields]
    return DofMap(WORLD, fields, fixed or nothing, nothing)


def assert_ghosts_follow(dofmap, resources, values_at_vertices):
    """Each field's vertex values, set on their owners alone, reach every rank in one update."""
    expected = np.zeros(dofmap.n_local)
    for field, values in zip(dofmap.fields, values_at_vertices):
        expected[field.vertex_dofs] = values
    state = Ghosted(dofmap, resources)
    state.rows[:] = expected[: dofmap.n_rows]
    state.update()
    assert state.array[: dofmap.n_free] == pytest.approx(expected[: dofmap.n_free])
    keys = np.concatenate(WORLD.allgather(dofmap.row_keys))
    assert len(np.unique(keys)) == dofmap.n_global_rows


def test_each_field_has_its_own_fixed_dofs(resources):
    subdomain = squares(5, 4)
    nodes = Nodes(subdomain, 1, twins(subdomain.mesh))
    x, y = subdomain.mesh.points.T
    dofmap = dofmap_of(nodes, nodes, nodes, fixed=[x == 0, y == 0, x < 0])
    assert (dofmap.n_global, dofmap.n_global_rows) == (90, 90 - 5 - 6)
    assert_ghosts_follow(dofmap, resources, [x + 10 * y, -x * y, 1 + y])


@pytest.mark.parametrize(("nx", "ny"), [(5, 4), (2, 2), (6, 1)])
@pytest.mark.parametrize("order", [1, 3])
def test_merged_sides_make_a_torus(resources, nx, ny, order):
    subdomain = squares(nx, ny, periodic=True)
    mesh = subdomain.mesh
    twin = twins(mesh)
    joined = pairs_with_equal(middles(mesh) % [nx, ny], np.flatnonzero(twin < 0))
    dofmap = dofmap_of(Nodes(subdomain, order, twin, joined))
    assert dofmap.n_global == nx * ny * (1 + 2 * (order - 1) + order * (order - 1) // 2)
    assert_ghosts_follow(dofmap, resources, [np.rint(mesh.points) % [nx, ny] @ [1, 10]])


@pytest.mark.parametrize(("length", "new_vertices"), [(4, 5), (2, 2)])
def test_a_cut_splits_its_vertices_but_for_its_tip(resources, length, new_vertices):
    def split(comm):
        subdomain = squares(5, 4, comm)
        x, y = middles(subdomain.mesh).T
        cut = np.isclose(x, 2) & (y < length)
        return split_vertices(subdomain, twins(subdomain.mesh), cut), np.flatnonzero(cut)

    subdomain, cut = split(WORLD)
    mesh = subdomain.mesh
    serial = split(MPI.COMM_SELF)[0].mesh
    assert np.array_equal(
        mesh.vertex_ids[mesh.connectivity].reshape(-1, 4), serial.connectivity.reshape(-1, 4)[mesh.cell_ids]
    )
    # One field jumps across the cut, and the other is joined again.
    twin = twins(mesh)
    dofmap = dofmap_of(Nodes(subdomain, 2, twin), Nodes(subdomain, 2, twin, pairs_with_equal(middles(mesh), cut)))
    assert dofmap.n_global == 2 * 11 * 9 + new_vertices + length
    assert_ghosts_follow(dofmap, resources, [mesh.vertex_ids, mesh.points @ [1, 10]])
