"""From a case's [mesh] table to this rank's subdomain."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

from pvem.case.load import Case
from pvem.element.base import dimension
from pvem.mesh.from_case import case_share, mesh_source
from pvem.mesh.generators import is_generator
from pvem.mesh.load import declared_cells
from pvem.mesh.polygons import Mesh
from pvem.parallel.collective import on_root, together
from pvem.parallel.distribute import Subdomain, migrate, subdomain_around
from pvem.parallel.limits import check_index_width, check_memory
from pvem.parallel.partition import partition


def mesh_share(case: Case, comm: MPI.Comm, notify: Callable[[str], None]) -> Mesh:
    """Collective. The shares are not yet a partition: a foreign file lands whole on rank 0."""
    source = mesh_source(case)
    cells = source and on_root(comm, lambda: declared_cells(source))
    if source and cells:
        unknowns = cells * _unknowns_per_cell(source if is_generator(source) else "", case.settings.method.order)
        check_index_width(int(unknowns))
        check_memory(comm, int(unknowns))
    with together(comm):
        return case_share(case, notify, comm.rank, comm.size)


def distribute(comm: MPI.Comm, shares: list[Mesh], periodic: Sequence[str] = ()) -> Subdomain:
    """Collective. It takes the share out of the list, so that its memory is free once the cells have moved."""
    destinations = partition(comm, shares[0])
    return subdomain_around(comm, migrate(comm, shares.pop(), destinations), periodic)


def _unknowns_per_cell(generator: str, order: int) -> float:
    """By Euler's formula. A file is taken to be of triangles, which have the fewest."""
    vertices = {"voronoi": 2, "q8": 3, "": 0.5}.get(generator.partition(":")[0].strip().lower(), 1)
    return vertices + (vertices + 1) * (order - 1) + dimension(order - 2)
