"""What a series keeps of a state above order 1, besides the values at the vertices."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import dimension
from pvem.space.cells import Cells
from pvem.space.edges import Edges


class FullOrder:
    """For this rank's own cells, in the forms that `SavedState` takes."""

    def __init__(self, cells: Cells, own_sides: Array) -> None:
        space = cells.space
        self._count = len(space.subdomain.own_cells)
        self._size = dimension(space.order - 2)
        along = Edges(space.subdomain.mesh, own_sides).along(space.dofs.offsets, space.dofs.cell_dofs, space.order)
        self._side_dofs = along[:, 1:-1]
        self._batches = [
            (batch.selection, batch.dofs, np.ascontiguousarray(batch.elements.l2_projector[:, : self._size]))
            for batch in cells.batches(space.subdomain.own_cells)
        ]

    def on_sides(self, state: Array) -> Array:
        return state[self._side_dofs]

    def moments(self, state: Array) -> Array:
        """The first coefficients of P0 u are the moments, since its basis is orthonormal."""
        moments = np.empty((self._count, self._size))
        for rows, dofs, projector in self._batches:
            moments[rows] = (projector @ state[dofs][..., None])[..., 0]
        return moments
