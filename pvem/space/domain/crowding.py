"""Cells with so many vertices that they, and not the number of cells, set the cost of a run."""

import numpy as np

from pvem.base.errors import Warn
from pvem.case.load import Case
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.distribute import Subdomain

_MOST_ENTRIES_PER_SIDE = 40  # ten times those of quadrilaterals
_FEW_ENTRIES = 4_000_000  # a run with fewer takes about a second, whatever its cells


def warn_of_crowded_cells(case: Case, subdomain: Subdomain, warn: Warn) -> None:
    """A cell's matrix is dense, so its entries are the square of its unknowns. Collective."""
    sizes = subdomain.mesh.sizes[subdomain.own_cells].astype(np.int64)
    sides, squares = global_sum(subdomain.comm, [sizes.sum(), sizes @ sizes])
    entries = squares * case.settings.method.order**2
    if squares > _MOST_ENTRIES_PER_SIDE * sides and entries > _FEW_ENTRIES:
        most = global_max(subdomain.comm, sizes.max(initial=0))
        warn(
            f"{case.origin}: cells with up to {most:,} vertices give the matrix about {entries / 1e6:,.0f} million "
            "entries, since a cell costs the square of its vertices; give the outlines fewer corners, or use more cells"
        )
