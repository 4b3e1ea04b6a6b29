"""The heat flux, for plots."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import node_normals
from pvem.space.cells import Cells


class Flux:
    """-K grad u in each of this rank's own cells, from the means of K and of the gradient."""

    def __init__(self, cells: Cells) -> None:
        self._own = cells.space.subdomain.own_cells
        self._batches = []
        self._variable = []
        varies = np.array([not material.conductivity.is_constant for material in cells.materials])
        # The mean gradient needs only boundary values, so elements of order 1 serve to average K.
        for batch in cells.batches(self._own, order=1):
            xx, xy, yy = (batch.elements.mean(entry) for entry in batch.conductivity())
            tensor = np.array([[xx, xy], [xy, yy]]).T + varies[batch.materials, None, None] * np.eye(2)
            weights = node_normals(batch.polygons, cells.space.order) @ -tensor / batch.polygons.area[:, None, None]
            dofs = batch.dofs[:, : weights.shape[1]]
            self._batches.append((batch.selection, dofs, weights))
            centres = batch.at(np.zeros((1, 1)), np.zeros((1, 1)))
            for material in np.intersect1d(batch.materials, np.flatnonzero(varies)):
                inside = batch.materials == material
                variables = {name: values[inside, 0] for name, values in centres.items()}
                conductivity = cells.materials[material].conductivity
                names = {name for entry in conductivity for name in entry.fields}
                read = {name: batch.dofs_of(name)[inside, : weights.shape[1]] for name in names}
                self._variable.append((conductivity, batch.selection[inside], read, variables))

    def __call__(self, time: float, state: Array) -> Array:
        """Shape (own cells, 2). A K in u or t is taken at the centroid, for the mean of u round the cell."""
        flux = np.empty((len(self._own), 2))
        for rows, dofs, weights in self._batches:
            values = state.take(dofs)
            flux[rows] = ((values - values[:, :1])[:, None] @ weights)[:, 0]
        for conductivity, rows, read, variables in self._variable:
            fields = {name: state[dofs].mean(axis=1) for name, dofs in read.items()}
            xx, xy, _, yy = (entry(t=time, **fields, **variables) for entry in conductivity)
            along_x, along_y = flux[rows].T
            flux[rows] = np.column_stack([xx * along_x + xy * along_y, xy * along_x + yy * along_y])
        return flux
