"""Sources at points: F_i = power(t) psi_i(x)."""

import numpy as np

from pvem.case.physics import PointSource
from pvem.equation.terms.base import PointLoad, Term
from pvem.equation.terms.strong_form import PointPower
from pvem.space.cells import Cells
from pvem.space.dirichlet import PointData
from pvem.space.sampling import Sampler


def point_source_terms(cells: Cells, sources: tuple[PointSource, ...]) -> list[Term]:
    """Return one load for all the sources. About an axis, the power is that of the whole ring. Collective."""
    if not sources:
        return []
    sampler = Sampler(cells, np.array([source.at for source in sources]), lambda index: sources[index].key)
    data = PointData([(source.power, {"x": np.zeros((1, 1))}) for source in sources])
    return [PointLoad(data, sampler.transposed(), [PointPower(cells.space.field, source.power) for source in sources])]
