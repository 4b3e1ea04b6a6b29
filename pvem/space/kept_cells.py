"""Cells that build their elements once."""

from collections.abc import Iterator
from functools import cached_property

from pvem.base.arrays import Array
from pvem.space.cells import Batch, Cells

_MOST_DOFS = 100_000  # on a rank. Their elements take up to 200 MB.


class KeptCells(Cells):
    """Every estimate and both transfers pass over a mesh, and building its elements costs more than any of those."""

    def batches(self, cells: Array | None = None, order: int | None = None) -> Iterator[Batch]:
        """The batches of all cells are shared, so copy one before changing it."""
        if cells is None and order is None and self.space.dofmap.n_local <= _MOST_DOFS:
            return iter(self._batches)
        return super().batches(cells, order)

    @cached_property
    def _batches(self) -> list[Batch]:
        return list(super().batches())
