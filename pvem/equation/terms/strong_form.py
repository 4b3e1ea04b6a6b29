"""The pieces in which a term states its part of the differential equation.

The error estimator, the source that is derived from an exact solution, and the checks of the solution's range read
these, and know no term by its class. In each piece, `field` is the number of the field whose equation it belongs to.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeVar

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.physics import Tensor
from pvem.formula.expression import combine
from pvem.formula.formula import Formula


class Conduction(NamedTuple):
    """The equation has div(K grad u) in the cells of one material."""

    field: int
    material: int
    conductivity: Tensor


class VolumeRate(NamedTuple):
    """Heat is put in at the rate f(u, t, x, y) per unit of volume."""

    field: int
    rate: Formula


class SurfaceFlux(NamedTuple):
    """Heat comes in at the rate q(u, t, x, y) per unit of area, through the edges of a boundary entry.

    If the flux is part of an exchange that draws u towards some value, that value is the `ambient`.
    """

    field: int
    entry: int
    flux: Formula
    ambient: Formula | None = None


class ContactExchange(NamedTuple):
    """Heat passes from the first side of a contact to the second.

    `flux` takes the time and the values of u, and returns the flux at the Gauss points of each edge.
    """

    field: int
    entry: int
    flux: Callable[[float, Array], Array]


class PointPower(NamedTuple):
    """Heat is put in at a point, at the rate P(t)."""

    field: int
    power: Formula


Piece = Conduction | VolumeRate | SurfaceFlux | ContactExchange | PointPower
Kind = TypeVar("Kind", bound=Piece)


class Stated(Protocol):
    """This is a term, or the assembler that will make it."""

    @property
    def strong_form(self) -> list[Piece] | None: ...


class StrongForm:
    """This holds the pieces that some terms give to the equation of one field."""

    def __init__(self, terms: Iterable[Stated], field: int, purpose: str) -> None:
        """A term that states no strong form is refused. `purpose` begins that message with what cannot be done."""
        self.pieces: list[Piece] = []
        for term in terms:
            if term.strong_form is None:
                name = type(term).__name__
                raise InputError(f"{purpose}, since the term {name} does not state its physics; give it a strong_form")
            self.pieces += [piece for piece in term.strong_form if piece.field == field]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [piece for piece in self.pieces if isinstance(piece, kind)]

    def volume_rates(self) -> tuple[Formula | None, Formula | None]:
        """Return the sum of the rates that are free of the fields, and the sum of those that read a field."""
        rates = [piece.rate for piece in self.of_kind(VolumeRate) if piece.rate]
        sources = [rate for rate in rates if not rate.fields]
        reactions = [rate for rate in rates if rate.fields]
        return _sum_of(sources), _sum_of(reactions)


def _sum_of(formulas: list[Formula]) -> Formula | None:
    return formulas[0].derived(combine("+", [formula.node for formula in formulas])) if formulas else None
