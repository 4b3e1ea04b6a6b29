"""Matching a caller's arrays to the cells and vertices of a subdomain."""

from collections.abc import Sequence

from mpi4py import MPI

from pvem.arrays import Array
from pvem.case.formula import Table
from pvem.errors import InputError
from pvem.parallel.collective import largest
from pvem.parallel.ordering import Ordering


def table_indices(comm: MPI.Comm, tables: Sequence[Table], ids: Array, given: int | None) -> Array:
    """Where each entity's value lies in the arrays.

    An array follows the order of the results, or that of the `given` entities from which the mesh was built.
    The two differ only if repair has dropped some.
    """
    lengths = {len(table.values) for table in tables}
    if lengths == {given} and largest(comm, ids.max(initial=0)) < len(tables[0].values):
        return ids
    ordering = Ordering(comm, ids)
    for table in tables:
        if len(table.values) != ordering.count:
            raise InputError(
                f"{table.key} has {len(table.values):,} values; give one for each {table.entity}, "
                f"{given or ordering.count:,} in all"
            )
    return ordering.positions()
