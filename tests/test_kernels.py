"""The storage formats and their products against dense matrices, and the inverse of the enthalpy."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix
from support import discretize

from pvem.kernels.block_matrix import add_product, block_matrix


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_of_blocks_times_a_vector(seed):
    random = np.random.default_rng(seed)
    dense = np.zeros((11, 17))
    all_blocks = []
    for count, height, width in random.integers([0, 1, 1], [20, 5, 7], (4, 3)):
        rows = random.integers(11, size=(count, height))
        columns = random.integers(17, size=(count, width))
        values = random.normal(size=(count, height, width))
        np.add.at(dense, (rows[:, :, None], columns[:, None]), values)
        all_blocks.append((rows, columns, values))
    x = random.normal(size=17)
    result = np.ones(11)
    add_product(block_matrix(all_blocks), x, result)
    assert result == pytest.approx(1 + dense @ x, abs=1e-12)


@pytest.mark.parametrize("mesh", [{"source": "voronoi:12"}, {"source": "quad:3x1", "periodic": ["x", "y"]}])
def test_a_symmetric_matrix_is_the_sum_of_its_cells(mesh):
    from pvem.linalg.symmetric import SymmetricMatrix

    discrete = discretize({"mesh": mesh, "method": {"order": 2}, "time": {"end": 1}})
    dofmap = discrete.space.dofmap
    random = np.random.default_rng(0)
    matrix = SymmetricMatrix.on_cells(dofmap, discrete.space.dofs)
    dense = np.zeros((dofmap.n_local, dofmap.n_local))
    for batch in discrete.cells.batches():
        values = random.normal(size=(*batch.dofs.shape, batch.dofs.shape[1]))
        values += values.swapaxes(1, 2)
        matrix.add_blocks(batch.dofs, values)
        np.add.at(dense, (batch.dofs[:, :, None], batch.dofs[:, None]), values)
    assert matrix.whole.toarray() == pytest.approx(dense, abs=1e-13)
    assert np.array_equal(matrix.whole.indices, csr_matrix(dense).indices)
    assert matrix.entries_in_rows(7) == np.count_nonzero(dense[:7])
    x = random.normal(size=len(dense))
    result = np.zeros(len(x))
    matrix.add_product(result, x, -2.0)
    matrix.add_absolute_product(result, x)
    assert result == pytest.approx((abs(dense) - 2 * dense) @ x, abs=1e-12)


@pytest.mark.parametrize("melting", [0.5, [0.4, 0.6]])
def test_the_enthalpy_is_inverted_as_a_front_moves_to_and_fro(melting):
    materials = [{"capacity": "1 if u < 0.2 else 3", "latent_heat": 2, "melting": melting}]
    materials.append({"where": "x > 0.7", "capacity": "2 + u^2"})
    discrete = discretize({"mesh": {"source": "quad:400x2"}, "material": materials, "time": {"end": 1}})
    dofs = discrete.space.dofs.vertex_dofs
    x = np.zeros(len(dofs))
    x[dofs] = discrete.space.subdomain.mesh.points[:, 0]
    found = np.zeros(len(x))
    for shift in [0, 0, 0.001, *np.random.default_rng(0).uniform(-1, 1, 20)]:
        u = x + shift
        discrete.enthalpy.fill_values(discrete.enthalpy.rows_for(u), found)
        assert found == pytest.approx(u, abs=1e-13)
