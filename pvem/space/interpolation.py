"""The dofs of a given function."""

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.ghosted import update_ghosts
from pvem.formula.formula import Formula
from pvem.linalg.sparse import add_entries
from pvem.parallel.collective import together
from pvem.space.cells import Batch
from pvem.space.periodic import JoinedNodes, set_to_means
from pvem.space.space import Space


class Interpolator:
    """Values at the boundary nodes of the cells, and moments inside.

    A function may differ between materials, or across a contact. Each cell then takes it from its own side, and a node
    gets their mean, weighted by capacity so that the heat is right. If they agree, it gets exactly their value, which
    may be a melting point.
    """

    def __init__(self, space: Space, function: Formula) -> None:
        self._is_two_sided = function.uses("material") or (space.has_contacts and function.uses("x", "y"))
        self.needs_cells = space.order > 1 or self._is_two_sided
        self._space = space
        self._function = function
        self._values = np.zeros(space.dofmap.n_local)
        self._weights = np.zeros(space.dofmap.n_local if self._is_two_sided else 0)
        self._least = np.full(len(self._weights), np.inf)
        self._largest = -self._least

    def add(self, batch: Batch) -> None:
        if self._is_two_sided:
            mass = batch.elements.lumped_mass
            values = batch.interpolate(self._function, self._space.has_contacts)
            np.minimum.at(self._least, batch.dofs.ravel(), values.ravel())
            np.maximum.at(self._largest, batch.dofs.ravel(), values.ravel())
            add_entries(self._values, batch.dofs, mass * values)
            add_entries(self._weights, batch.dofs, mass)
        elif self.needs_cells:
            self._values[batch.dofs] = batch.interpolate(self._function)

    def finish(self) -> Array:
        """Shape (n_local,), and 0 for the other fields. Collective."""
        space = self._space
        if self._is_two_sided:
            np.divide(self._values, self._weights, out=self._values, where=self._weights > 0)
            np.copyto(self._values, self._least, where=self._least == self._largest)
            update_ghosts(space.dofmap, self._values)
            return self._values
        with together(space.comm):  # a vertex is taken at its own coordinates, which no cell has rounded
            x, y = space.subdomain.mesh.points.T
            self._values[space.dofs.vertex_dofs] = self._function.finite(x=x, y=y, **space.vertex_labels)
        if space.subdomain.joined is not None:
            self._average_images()
        return self._values

    def _average_images(self) -> None:
        """A function need not be periodic. Collective."""
        space = self._space
        joined = JoinedNodes(space.subdomain, space.dofs, space.order)
        labels = {name: values[joined.vertices] for name, values in space.vertex_labels.items()}
        with together(space.comm):
            set_to_means(self._values, joined.dofs, self._function.finite(x=joined.x, y=joined.y, **labels))
        update_ghosts(space.dofmap, self._values)
