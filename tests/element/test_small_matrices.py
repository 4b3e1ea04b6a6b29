"""The batched factorisations against LAPACK."""

import numpy as np
import pytest

from pvem.element.base import transposed
from pvem.element.small_matrices import cholesky, invert_lower, orthonormalize


@pytest.mark.parametrize(("size", "length"), [(1, 3), (5, 6), (6, 16), (10, 27)])
def test_the_factors_are_lapacks(size, length):
    random = np.random.default_rng(size)
    rows = random.normal(size=(7, size, length))
    weights = random.uniform(0.1, 1, (7, length))
    gram = rows * weights[:, None] @ transposed(rows)
    lower = np.linalg.cholesky(gram)
    assert cholesky(gram) == pytest.approx(lower, abs=1e-11)
    assert invert_lower(lower) == pytest.approx(np.linalg.inv(lower), abs=1e-11)
    orthonormal = rows.copy()
    assert orthonormalize(orthonormal, weights) == pytest.approx(lower, abs=1e-11)
    assert orthonormal == pytest.approx(np.linalg.solve(lower, rows), abs=1e-11)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        cholesky(np.array([[[1.0, 2.0], [2.0, 1.0]]]))
