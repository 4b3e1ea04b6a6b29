"""What the terms for a conductivity in u share."""

from collections.abc import Iterable

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Material
from pvem.formula.expression import ZERO, substitute
from pvem.space.cells import Batch

# How far below 0 the solution may take K by an undershoot, as a fraction of the largest K.
_UNDERSHOOT = 0.02
_POROUS_UNDERSHOOT = 0.5  # for a K that vanishes with u, and so has fronts that no mesh resolves


def unit_stiffness(batch: Batch, inside: Array, stabilization: float) -> tuple[Array, Array]:
    """Return the stiffness for K = 1 of the cells `inside`, shape (cells, N, N), and a diagonal that bounds it.

    That has the shape (cells, N), and is the cell's lumped mass times its largest eigenvalue.
    """
    one = batch.weighted(np.ones((batch.polygons.count, 1)))
    stiffness = batch.elements.stiffness(one, 0 * one, one, stabilization)[inside]
    mass = batch.elements.lumped_mass[inside]
    eigenvalues = np.linalg.eigvalsh(stiffness / np.sqrt(mass[:, None] * mass[..., None]))
    return stiffness, eigenvalues[:, -1:] * mass


def margins(material: Material, time: float, samples: Iterable[tuple[Array, Array, Array]]) -> tuple[float, float, str]:
    """Return the `state_margins`, from values of u with the least and the largest eigenvalue of K there."""
    least = 0.0
    largest = 0.0
    where = np.nan
    for u, lower, upper in samples:
        lower = np.where(np.isnan(lower) & np.isfinite(u), -np.inf, lower)
        largest = max(largest, np.fmax.reduce(upper, axis=None, initial=0))
        if lower.min(initial=0) < least:
            least = lower.min()
            where = u.flat[lower.argmin()]
    message = (
        f"{material.conductivity.xx.key} of the material '{material.name}' is "
        f"{'negative' if least > -np.inf else 'undefined'} at u = {where:.6g} and t = {time:.6g}; "
        "make it positive over the range that u reaches, as with max(...)"
    )
    is_porous = all(substitute(entry.node, {"u": ZERO}) is ZERO for entry in material.conductivity)
    return -least, (_POROUS_UNDERSHOOT if is_porous and time > 0 else _UNDERSHOOT) * largest, message
