"""How the heat that the fixed nodes take in is divided among the Dirichlet entries.

The residual R of a fixed node is the integral of the flux q against its basis function, whose own integral is M. At a
vertex where entries meet, each edge there has its part m of M. The edge gets m q, with q = R / M at its next node, and
what is then left of the vertex's R is shared out in proportion to m. That is exact for a flux that is constant along
each entry, and the flows still add up to the sum of all R.
"""

from collections.abc import Iterator

import numpy as np

from pvem.base.arrays import Array
from pvem.space.quadrature import edge_quadrature
from pvem.space.space import Space


def flow_weights(space: Space, entries: list[int]) -> Iterator[Array]:
    """Yield for each Dirichlet entry the weights, shape (n_local,), whose product with R is its flow. Collective."""
    if not entries:
        return
    nodes = space.nodes
    stretches = [space.stretches[entry].edges for entry in entries]
    edges = space.edges[np.concatenate(stretches)]
    edge_entries = np.repeat(entries, [len(each) for each in stretches])
    along = edges.along(nodes.offsets, nodes.cell_nodes, space.order)
    quadrature = edge_quadrature(space, edges)
    parts = np.einsum("eqi,eq->ei", quadrature.basis, quadrature.weights)
    parts = np.maximum(parts, 1e-12 * parts.sum(axis=1, keepdims=True))  # a vertex on the axis has no weight

    def summed(at: Array, values: Array) -> Array:
        """Add up values at the nodes. Only a node's owner has all its edges."""
        return nodes.from_owners(np.bincount(at.ravel(), values.ravel(), len(nodes)).astype(float))

    totals = summed(along, parts)
    vertices = along[:, [0, -1]]
    neighbours = along[:, [1, -2]]
    for entry in entries:
        is_its = (edge_entries == entry)[:, None]
        shares = np.divide(summed(along, parts * is_its), totals, out=np.zeros(len(nodes)), where=totals > 0)
        corrections = (is_its - shares[vertices]) * parts[:, [0, -1]] / totals[neighbours]
        weights = np.zeros(space.dofmap.n_local)
        weights[space.dofs.node_dofs] = shares + summed(neighbours, corrections)
        yield weights
