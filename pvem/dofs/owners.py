"""Names for unknowns that no partition changes, and asking an unknown's owner about it.

A *key* is a cell's id and a place in that cell's list. The owner of an unknown has all the cells around it, so it
understands any of the unknown's keys. The smallest key is its name.
"""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.parallel.distribute import Subdomain
from pvem.parallel.route import Route

_PLACES = 4096  # more than the unknowns of any cell


class OwnerLookup:
    """For items that cells list, such as nodes: cell c has `members[offsets[c]:offsets[c + 1]]`. Collective."""

    def __init__(self, subdomain: Subdomain, offsets: Array, members: Array, owners: Array) -> None:
        cell_ids = subdomain.mesh.cell_ids
        self.keys = _smallest_keys(offsets, members, cell_ids, len(owners))
        self._ghosts = np.flatnonzero(owners != subdomain.comm.rank)
        self._route = Route(subdomain.comm, owners[self._ghosts])
        asked_cell_ids, places = np.divmod(self._route.send(self.keys[self._ghosts]), _PLACES)
        by_id = np.argsort(cell_ids, kind="stable")
        cells = by_id[np.searchsorted(cell_ids, asked_cell_ids, sorter=by_id)]
        self._asked = members[offsets[cells] + places]

    def from_owners(self, values: Array) -> Array:
        """A copy of `values`, one for each item, in which every ghost has its owner's value."""
        values = values.copy()
        values[self._ghosts] = self._route.reply(values[self._asked])
        return values


@kernel
def _smallest_keys(offsets: Array, members: Array, cell_ids: Array, count: int) -> Array:
    keys = np.full(count, 2**63 - 1, np.int64)
    for cell in range(len(cell_ids)):
        for slot in range(offsets[cell], offsets[cell + 1]):
            key = cell_ids[cell] * _PLACES + slot - offsets[cell]
            keys[members[slot]] = min(keys[members[slot]], key)
    return keys
