"""Which boxes meet: a search that stays near-linear however unevenly the boxes are sized and spread."""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.mesh.curve import hilbert_keys


def boxes_around(first: Array, second: Array, margins: Array | float = 0.0) -> Array:
    """Rows of xmin, ymin, xmax, ymax around pairs of points."""
    margins = np.reshape(margins, (-1, 1))
    return np.hstack([np.minimum(first, second) - margins, np.maximum(first, second) + margins])


def spatial_order(points: Array) -> Array:
    """An order in which every run of points is compact: along Hilbert's curve."""
    return np.argsort(hilbert_keys(points, points.min(axis=0), np.ptp(points, axis=0).max()), kind="stable")


def meeting_boxes(queries: Array, targets: Array) -> tuple[Array, Array]:
    """The indices of all pairs of a query and a target that meet."""
    return BoxTree(targets).meeting(queries)


class BoxTree:
    """Target boxes, sorted once for any number of searches."""

    def __init__(self, targets: Array) -> None:
        self._order = spatial_order(targets[:, :2] + targets[:, 2:]) if len(targets) else np.empty(0, np.int64)
        self._tree = _hierarchy(targets[self._order])

    def meeting(self, queries: Array) -> tuple[Array, Array]:
        """The indices of all pairs of a query and a target that meet."""
        pairs = np.empty((8 * min(len(queries), len(self._order)), 2), np.int64)
        while (count := _search(self._tree, queries, pairs)) > len(pairs):
            pairs = np.empty((count, 2), np.int64)
        return pairs[:count, 0], self._order[pairs[:count, 1]]


def _hierarchy(leaves: Array) -> Array:
    """A binary heap of boxes, in which box `n` holds boxes `2n` and `2n + 1` and the leaves are the second half."""
    width = 1 << (len(leaves) - 1).bit_length()
    tree = np.tile([np.inf, np.inf, -np.inf, -np.inf], (2 * width, 1))
    tree[width : width + len(leaves)] = leaves
    while width > 1:
        left = tree[width : 2 * width : 2]
        right = tree[width + 1 : 2 * width : 2]
        tree[width // 2 : width, :2] = np.minimum(left[:, :2], right[:, :2])
        tree[width // 2 : width, 2:] = np.maximum(left[:, 2:], right[:, 2:])
        width //= 2
    return tree


@kernel
def _search(tree: Array, queries: Array, pairs: Array) -> int:
    """Count the pairs, and store as many as there is room for."""
    count = 0
    first_leaf = len(tree) // 2
    for query in range(len(queries)):
        xmin = queries[query, 0]
        ymin = queries[query, 1]
        xmax = queries[query, 2]
        ymax = queries[query, 3]
        node = 1
        while node:
            if tree[node, 0] <= xmax and tree[node, 2] >= xmin and tree[node, 1] <= ymax and tree[node, 3] >= ymin:
                if node < first_leaf:
                    node *= 2
                    continue
                if count < len(pairs):
                    pairs[count, 0] = query
                    pairs[count, 1] = node - first_leaf
                count += 1
            while node & 1:  # climb out of finished right branches
                node >>= 1
            if node:
                node += 1
    return count
