"""Dofs that lie at several places, since periodic sides give a node an image on each."""

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.dofmap import FieldDofs
from pvem.element.quadrature import lobatto
from pvem.parallel.distribute import Subdomain
from pvem.space.edges import Edges


class JoinedNodes:
    """The nodes along the joined sides, image by image. A rank has all the images of the nodes that it owns.

    `dofs`, `x` and `y` have the shape (sides, order + 1), and `vertices` has the ends of each side.
    """

    def __init__(self, subdomain: Subdomain, field: FieldDofs, order: int) -> None:
        edges = Edges(subdomain.mesh, np.empty(0, int) if subdomain.joined is None else subdomain.joined.ravel())
        self.vertices = edges.vertices
        self.dofs = edges.along(field.offsets, field.cell_dofs, order)
        self.x, self.y = edges.points(lobatto(order)[0]).values()


def set_to_means(state: Array, dofs: Array, values: Array) -> None:
    """`state[dofs] = values`, where a dof that is listed several times gets their mean, and equal values stay exact."""
    distinct, first, which = np.unique(dofs.ravel(), return_index=True, return_inverse=True)
    values = np.broadcast_to(values, dofs.shape).ravel()
    state[distinct] = values[first] + np.bincount(which, values - values[first][which]) / np.bincount(which)


def lowest_images(nodes: Array, x: Array, y: Array) -> Array:
    """Of listings of nodes at places, all of shape (n,), the index of each node's one furthest left and down."""
    order = np.argsort(x + y, kind="stable")
    return order[np.unique(nodes[order], return_index=True)[1]]
