"""Matching a caller's arrays to the cells and vertices of a subdomain."""

from collections.abc import Sequence, Sized

from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.physics import Physics
from pvem.parallel.collective import global_max
from pvem.parallel.ordering import Ordering


def array_indices(
    comm: MPI.Comm, fields: Sequence[Physics], entity: str, ids: Array, given: Sized | None
) -> dict[str, Array]:
    """`{entity: where each one's value lies in the arrays}`, or nothing if no array runs over it. Collective.

    An array follows the order of the results, or that of the `given` entities from which the mesh was built.
    The two differ only if repair has dropped some.
    """
    arrays = [array for physics in fields for array in physics.user_arrays() if array.entity == entity]
    if not arrays:
        return {}
    lengths = {len(array.values) for array in arrays}
    if given is not None and lengths == {len(given)} and global_max(comm, ids.max(initial=0)) < len(given):
        return {entity: ids}
    ordering = Ordering(comm, ids)
    for array in arrays:
        if len(array.values) != ordering.count:
            if given is not None and len(array.values) == len(given) < ordering.count:
                raise InputError(
                    f"{array.key} has {len(given):,} values, but periodic sides or contacts have added vertices; "
                    f"give a callable, or one value for each of the {ordering.count:,} points of a result"
                )
            wanted = ordering.count if given is None else len(given)
            raise InputError(
                f"{array.key} has {len(array.values):,} values; give one for each {entity}, {wanted:,} in all"
            )
    return {entity: ordering.positions()}
