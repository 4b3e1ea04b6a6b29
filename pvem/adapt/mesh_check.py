"""How good the mesh of a run without [adapt] is: its estimated error, and the warnings if it is too coarse."""

import math
from typing import NamedTuple

import numpy as np

from pvem.adapt.errors import extremes_of, least_ranges, relative_squares
from pvem.adapt.estimator import Estimator, Instant, estimators_of
from pvem.adapt.patch import Patch
from pvem.adapt.sample import sample_weights
from pvem.adapt.singularities import singular_vertices
from pvem.base.arrays import Array
from pvem.base.errors import PvemError, Warn
from pvem.equation.discrete_case import DiscreteCase
from pvem.mesh.measures import centres, diameters
from pvem.parallel.collective import global_sum
from pvem.stepping.solution import Solution

# The square of the relative error in the energy norm is the relative error of the energy, and so of a thermal
# resistance, or of the mean rise of a source. Above this error, those may be off by more than a tenth.
_LARGE_ERROR = math.sqrt(0.1)
_LARGE_LOSS = 0.02  # of a circle's area


class MeshCheck:
    """This judges the last state of one run, and warns no more than once."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._has_warned = False

    def __call__(self, solution: Solution, may_warn: bool) -> float | None:
        """Return the estimated error, or None if there is none to be had. Collective."""
        try:
            error, complaint = _judge(solution)
        except PvemError:  # a term states no strong form, or the data are not finite where the estimate reads them
            error, complaint = None, ""
        if may_warn and not self._has_warned:
            for message in filter(None, (_of_coarse_circles(solution.discrete), complaint)):
                self._warn(message)
                self._has_warned = True
        return error


class _Sample(NamedTuple):
    """This is all that the error of one field is found from, but for the weights of the vertices."""

    discrete: DiscreteCase
    estimator: Estimator
    instant: Instant
    least_range: float

    def error(self, weights: Array, least_norm: float = 0.0) -> tuple[float, float]:
        """Return the relative error and the norm."""
        patch = Patch(self.discrete.spaces, weights)
        squares, norm = relative_squares(self.estimator, patch, self.instant, self.least_range, least_norm)
        return math.sqrt(global_sum(self.discrete.comm, squares.sum())), norm

    def worst_cell(self, weights: Array) -> Array:
        """Return the x, y and diameter of the cell that has the largest error round the drawn vertices."""
        patch = Patch(self.discrete.spaces, np.minimum(weights, 1))
        squares = self.estimator(self.instant, patch).squares
        columns = patch.mesh.cell_ids, squares, np.column_stack([centres(patch.mesh), diameters(patch.mesh)])
        ids, squares, cells = (np.concatenate(self.discrete.comm.allgather(column)) for column in columns)
        _, first, which = np.unique(ids, return_index=True, return_inverse=True)
        sums = np.bincount(which, squares)
        return cells[first[np.argmax(sums >= (1 - 1e-6) * sums.max())]]  # round-off does not choose among equals


def _judge(solution: Solution) -> tuple[float | None, str]:
    """Return the error of all fields, and the complaint about the worst of those that diffuse, if there is any."""
    discrete = solution.discrete
    estimators = estimators_of(discrete, solution.equation.terms)
    instant = Instant.of(solution)
    ranges = least_ranges(discrete, instant, extremes_of(discrete.spaces, discrete.initial))
    errors = []
    complaints = [(0.0, "")]
    for estimator in estimators:
        sample = _Sample(discrete, estimator, instant, ranges[estimator.space.field])
        weights = sample_weights(estimator, instant)
        error, norm = sample.error(weights)
        errors.append(error)
        if error > _LARGE_ERROR and not estimator.is_inert:
            complaints.append(_complaint(sample, weights, error, norm))
    total = math.hypot(*errors)
    return total if math.isfinite(total) else None, max(complaints)[1]


def _complaint(sample: _Sample, weights: Array, error: float, norm: float) -> tuple[float, str]:
    """Return the part of a large error that a finer mesh can remove, and the warning if that is large too."""
    discrete = sample.discrete
    field = discrete.fields[sample.estimator.space.field]
    singular = singular_vertices(field, sample.instant)
    aside = ""
    if global_sum(discrete.comm, len(singular)):
        weights[singular] = 0
        error = sample.error(weights, norm)[0]
        aside = " away from point sources and jumps in Dirichlet values"
    if error <= _LARGE_ERROR:
        return 0.0, ""
    x, y, diameter = sample.worst_cell(weights)
    # A place is of no use to more digits than its cell has.
    x, y = (round(each, 1 - math.floor(math.log10(diameter))) + 0.0 for each in (x, y))
    whose = f" of {field.physics.name}" if len(discrete.fields) > 1 else ""
    higher = ", or raise method.order" if field.space.order < 4 else ""
    return error, (
        f"the mesh is too coarse: the estimated error{whose}{aside} is {error:.0%} in the energy norm, and is largest "
        f"near ({x:.12g}, {y:.12g}), in a cell of diameter {diameter:.2g}; "
        f"add [adapt] with a tolerance such as 0.05, or refine there with mesh.size{higher}"
    )


def _of_coarse_circles(discrete: DiscreteCase) -> str:
    """Return the warning about circles of `mesh.shape` that the mesh makes too small, if there is any.

    A chord over the angle a leaves out the share 1 - sin(a) / a of its sector.
    """
    sections = discrete.case.settings.mesh.shape
    numbers = [number for number, section in enumerate(sections) if section.circle]
    if not numbers:
        return ""
    from pvem.mesh.shapes.circles import arcs_of_chords, points_on_circles  # Shapely takes a while to load

    circles = np.array([sections[number].circle for number in numbers], float)
    subdomain = discrete.space.subdomain
    points = subdomain.mesh.points[subdomain.own_vertices]
    near, found = points_on_circles(points, circles)
    near, points = (np.concatenate(discrete.comm.allgather(column)) for column in (near, points[found]))
    near, arcs = arcs_of_chords(near, points, circles)
    lost, whole = (np.bincount(near, each, len(circles)) for each in (arcs - np.sin(arcs), arcs))
    losses = lost / np.maximum(whole, 1e-300)
    count = int((losses > _LARGE_LOSS).sum())
    if not count:
        return ""
    worst = np.argmax(losses.round(6))
    x, y, radius = circles[worst]
    others = f" (the worst of {count:,} such circles)" if count > 1 else ""
    loses = "" if sections[numbers[worst]].hole else ", and a source in it as much of its power"
    size = f"{radius / 6:.2g} + abs(hypot(x - {x:.12g}, y - {y:.12g}) - {radius:.12g})/4".replace("- -", "+ ")
    return (
        f"on this mesh the circle of mesh.shape[{numbers[worst]}]{others} lacks {losses[worst]:.1%} of its area"
        f'{loses}; add [adapt], or refine it with mesh.size = "{size}"'
    )
