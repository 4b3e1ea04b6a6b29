"""The problem that a case states, as typed data in which every value is a formula."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pvem.formula.expression import walk
from pvem.formula.formula import Formula, UserArray


@dataclass(frozen=True)
class Selector:
    """Picks the cells or edges that have one of the tags and meet the condition."""

    key: str
    tags: tuple[str, ...]
    where: Formula | None


class Tensor(NamedTuple):
    xx: Formula
    xy: Formula
    yx: Formula
    yy: Formula

    @property
    def is_scalar(self) -> bool:
        return self.xx.node is self.yy.node and not self.xy and not self.yx

    @property
    def is_zero(self) -> bool:
        return not any(self)

    @property
    def is_constant(self) -> bool:
        """Whether it depends on position alone."""
        return not any(entry.uses("t") or entry.fields for entry in self)


class Melting(NamedTuple):
    """The melted fraction rises evenly from 0 at `start` to 1 at `stop`. The two may be equal."""

    latent_heat: float
    start: float
    stop: float


class Reference(NamedTuple):
    """With a capacity in u, the steppers advance the heat since u = `of_heat`, over the capacity at u = `of_mass`."""

    of_mass: float
    of_heat: float


@dataclass(frozen=True)
class Material:
    name: str
    selector: Selector
    conductivity: Tensor
    capacity: Formula
    melting: Melting | None = None
    reference: Reference | None = None  # for a capacity in u, once the initial state is known on a mesh

    @property
    def has_enthalpy(self) -> bool:
        """Whether its heat is other than c u."""
        return bool(self.capacity.fields or self.melting)


class DirichletBC(NamedTuple):
    """u = value."""

    value: Formula


class NeumannBC(NamedTuple):
    """K grad u . n = flux, with n pointing out."""

    flux: Formula


class RobinBC(NamedTuple):
    """K grad u . n = coefficient * (ambient - u)."""

    coefficient: Formula
    ambient: Formula


class RadiationBC(NamedTuple):
    """K grad u . n = emissivity * sigma * (ambient^4 - u^4), with both temperatures counted from absolute zero."""

    emissivity: Formula
    ambient: Formula
    absolute_zero: Formula


Condition = DirichletBC | NeumannBC | RobinBC | RadiationBC


@dataclass(frozen=True)
class Boundary:
    name: str
    selector: Selector
    conditions: tuple[Condition, ...]  # a Dirichlet value, or fluxes that add

    @property
    def is_dirichlet(self) -> bool:
        return isinstance(self.conditions[0], DirichletBC)

    @property
    def formulas(self) -> list[Formula]:
        return [formula for condition in self.conditions for formula in condition]

    @property
    def is_nonlinear(self) -> bool:
        """Whether the flux has a derivative in u that is not constant."""
        return any(formula.fields for formula in self.formulas) or any(
            isinstance(condition, RadiationBC) or (isinstance(condition, RobinBC) and condition.coefficient.uses("t"))
            for condition in self.conditions
        )


@dataclass(frozen=True)
class Contact:
    """Inner edges across which u may jump. The flux through them is the conductance times the jump."""

    name: str
    selector: Selector
    between: tuple[int, int] | None  # two materials
    conductance: Formula


class PointSource(NamedTuple):
    key: str
    at: tuple[float, float]
    power: Formula


@dataclass(frozen=True)
class Physics:
    """c u_t - div(K grad u) = source + reaction, for one field.

    Formulas may also use the other fields, and the index `material` of a cell's entry.
    """

    name: str
    materials: tuple[Material, ...]
    boundaries: tuple[Boundary, ...]
    contacts: tuple[Contact, ...]
    point_sources: tuple[PointSource, ...]
    source: Formula
    reaction: Formula
    initial: Formula
    exact: Formula | None
    bounds: tuple[float, float] | None = None
    derives_source: bool = False  # from the exact solution, once the terms are known; until then `source` is 0

    def in_cells(self) -> Iterator[Formula]:
        """The formulas that act in cells, and may change in time."""
        yield self.source
        yield self.reaction
        for material in self.materials:
            if not material.conductivity.is_constant:
                yield from dict.fromkeys(material.conductivity)
        yield from (contact.conductance for contact in self.contacts)
        yield from (point.power for point in self.point_sources)

    def driving(self) -> Iterator[Formula]:
        """All the formulas that may change in time."""
        yield from self.in_cells()
        for boundary in self.boundaries:
            yield from boundary.formulas

    def user_arrays(self) -> list[UserArray]:
        formulas = [self.source, self.initial]
        for material in self.materials:
            formulas += [*material.conductivity, material.capacity]
        nodes = [node for formula in formulas for node in walk(formula.node)]
        return [node.value for node in nodes if isinstance(node.value, UserArray)]
