"""Integrals over each material, as weights on the dofs."""

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.linalg.sparse import add_entries


class MaterialWeights:
    """A matrix, shape (materials, n_local), that is assembled cell by cell.

    Most dofs lie in one material, so it is stored as a dense vector for the first material of each dof, and a short
    list for the others.
    """

    def __init__(self, material_count: int, size: int) -> None:
        self._count = material_count
        self._first = np.full(size if material_count > 1 else 0, -1, np.min_scalar_type(-material_count))
        self._weights = np.zeros(size)
        self._others = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))]

    def add(self, materials: Array, dofs: Array, weights: Array) -> None:
        """`materials` has one entry for each row of the other two."""
        if self._count > 1:
            materials = np.broadcast_to(materials[:, None], dofs.shape)
            is_new = self._first[dofs] < 0
            self._first[dofs[is_new]] = materials[is_new]
            is_other = self._first[dofs] != materials
            self._others.append((materials[is_other], dofs[is_other], weights[is_other]))
            weights = np.where(is_other, 0, weights)
        add_entries(self._weights, dofs, weights)

    def finish(self) -> None:
        self._others = [tuple(map(np.concatenate, zip(*self._others)))]  # type: ignore[list-item]

    def times(self, values: Array, is_own: Array) -> Array:
        """This rank's share of the matrix times `values`."""
        products = np.multiply(self._weights, values, where=is_own, out=np.zeros(len(values)))
        if self._count == 1:
            return np.array([products.sum()])
        materials, dofs, weights = self._others[0]
        others = np.bincount(materials, weights * values[dofs] * is_own[dofs], self._count)
        sums = np.bincount(np.maximum(self._first, 0), products, self._count) + others
        return sums.astype(np.float64)  # on a rank with no dofs they would be integers

    def extremes(self, values: Array, dofs: Array) -> tuple[Array, Array]:
        """The least and the largest of the values at those of `dofs` that touch each material."""
        if self._count == 1:
            return np.array([values[dofs].min(initial=np.inf)]), np.array([values[dofs].max(initial=-np.inf)])
        other_materials, other_dofs, _ = self._others[0]
        is_wanted = np.zeros(len(values), bool)
        is_wanted[dofs] = True
        materials = np.concatenate([self._first[dofs], other_materials[is_wanted[other_dofs]]])
        found = values[np.concatenate([dofs, other_dofs[is_wanted[other_dofs]]])]
        least = np.full(self._count, np.inf)
        largest = np.full(self._count, -np.inf)
        np.minimum.at(least, materials, found)
        np.maximum.at(largest, materials, found)
        return least, largest

    def as_matrix(self) -> csr_matrix:
        materials, dofs, weights = self._others[0]
        size = len(self._weights)
        first = np.maximum(self._first, 0) if self._count > 1 else np.zeros(size, np.int32)
        places = np.concatenate([first, materials]), np.concatenate([np.arange(size), dofs])
        return csr_matrix((np.concatenate([self._weights, weights]), places), shape=(self._count, size))
