"""Which cells a steady run refines next."""

import numpy as np

from pvem.adapt.mesh import AdaptedMesh
from pvem.base.arrays import Array
from pvem.case.schema import AdaptSection
from pvem.mesh.refine.forest import Forest
from pvem.parallel.collective import global_sum
from pvem.parallel.forest import balance, leaf_count

_BULK = 0.6  # Doerfler's share of the squared error
_RUNGS = 16  # of the ladder of thresholds, to each factor of 2
_STUCK = 0.25  # of the squared error in cells that may not be split: less than that elsewhere is not worth refining


def refined_forest(mesh: AdaptedMesh, squares: Array, adapt: AdaptSection, order: int) -> Forest | str:
    """The next forest, for the squared relative errors of the run of leaves; or the key that allows none. Collective.

    The cells with the largest errors are split. The last round splits no more than the tolerance needs.
    """
    comm = mesh.comm
    leaves = mesh.leaves
    is_free = (leaves["depth"] < adapt.max_levels) & (leaves["is_final"] == 0)
    free, stuck = global_sum(comm, [squares[is_free].sum(), squares[~is_free].sum()]).tolist()
    goal = max(adapt.tolerance**2 - stuck, _STUCK * stuck if stuck > adapt.tolerance**2 else 0.05 * stuck)
    if free <= goal:
        return "max_levels"
    bulk = min(_BULK * free, (free - 0.85 * goal) / (1 - 0.25**order))

    # Thresholds on a ladder keep round-off, which differs with the partition, from choosing among equal cells.
    rungs = np.minimum(0.37 - _RUNGS * np.log2(squares / free + 1e-300), 64 * _RUNGS).astype(np.int64)[is_free]
    errors, counts = (
        global_sum(comm, np.bincount(rungs, weights, 64 * _RUNGS + 1).astype(float)).cumsum()
        for weights in (squares[is_free], None)
    )
    most = (adapt.max_cells - mesh.cell_count) / 3
    for _ in range(6):
        last = min(np.searchsorted(errors, bulk), np.searchsorted(counts, most, "right") - 1)
        if last < 0 or not counts[last]:
            break
        is_marked = np.zeros(len(leaves), bool)
        is_marked[is_free] = rungs <= last
        forest = _with_splits(mesh.forest, is_marked)
        balance(comm, forest)
        if (count := leaf_count(comm, forest)) <= adapt.max_cells:
            return forest if count > mesh.cell_count else "max_levels"
        most = 0.95 * counts[last] * (adapt.max_cells - mesh.cell_count) / (count - mesh.cell_count)
    return "max_cells"


def _with_splits(old: Forest, is_marked: Array) -> Forest:
    is_split = ~old.is_leaf
    is_split[old.leaves()] = is_marked
    forest = Forest(old.roots)

    def is_coarse(cells: Array) -> Array:
        others = forest.counterparts(old)[cells]
        return is_split[others] & (old.cells["depth"][others] == forest.cells["depth"][cells])

    forest.grow(is_coarse)
    return forest
