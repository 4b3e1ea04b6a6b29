"""Forcing an adaptive run through random meshes."""

import numpy as np

import pvem
from pvem.base.arrays import scramble
from pvem.mesh.measures import centres
from pvem.mesh.refine.forest import Forest
from pvem.parallel.forest import balance


def random_remeshings(case, count, time=0, where=lambda x, y: True, comm=None):
    """The summary at first, and on each of `count` meshes that have nothing to do with each other."""
    with pvem.Solver(case | {"adapt": {"tolerance": 0.99, "max_levels": 0}}, comm) as solver:
        solver.advance(time)
        run = solver._backend.run
        remesher = run.driver._remesher
        run.driver._intervals.hold()
        summaries = [solver.summary()]
        for seed in range(count):
            forest = Forest(remesher.mesh.forest.roots)

            def is_chosen(cells, forest=forest, seed=seed):
                x, y = centres(forest.polygons(forest.outlines(cells))).T
                luck = scramble((1e6 * x + 1e9 * y + seed).astype(np.int64)) % np.uint64(100)
                return (luck < 45) & (forest.cells["depth"][cells] < 3) & where(x, y)

            forest.grow(is_chosen)
            balance(remesher.mesh.comm, forest)
            remesher.move_to(forest, remesher.bookmark())
            run._note_change()
            summaries.append(solver.summary())
    assert len({summary["cells"] for summary in summaries}) > 2
    return summaries
