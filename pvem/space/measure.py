"""The measure of integration."""

import math

from pvem.base.arrays import Array


class Measure:
    """Every integral over cells or edges is `integral(f w dx dy)`, or `integral(f w ds)`. In the plane, w = 1."""

    is_uniform = True

    def weighted(self, density: Array, x: Array | None) -> Array:
        """`density * w(x)`. A uniform measure needs no x."""
        return density


class Axisymmetric(Measure):
    """About the y axis: w = 2 pi x, so that integrals are those of the whole body."""

    is_uniform = False

    def weighted(self, density: Array, x: Array | None) -> Array:
        assert x is not None
        return density * (math.tau * x)
