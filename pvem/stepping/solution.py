"""What a run asks of whatever computes its solution, be that in time or steady, on one mesh or on many."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from pvem.base.arrays import Array
from pvem.base.work import Work
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.output.checkpoint import Checkpoint


class Driver(Protocol):
    """A driver moves a solution on. A `Solution` is its own driver, and an adaptive one replaces it with each mesh.

    Every method is collective.
    """

    @property
    def solution(self) -> "Solution":
        """This is the solution on the present mesh."""

    def has_reached(self, until: float) -> bool:
        """Tell whether the solution is at this time, or for a steady case whether it is found."""

    def advance(self, until: float, most_steps: int) -> int:
        """Go on towards `until` by at most so many steps, a number that affects no step. Return the steps taken."""

    def set_rows(self, rows: Array) -> None:
        """Replace the own rows, at the present time."""

    def checkpoint(self) -> Checkpoint:
        """Gather all that a restart needs."""

    def restore(self, saved: Checkpoint) -> None:
        """Go on from a checkpoint."""

    def summary(self) -> dict[str, Any]:
        """Return the keys of the summary that describe how the solution was found."""


class Solution(ABC):
    """This is the solution of a case on one mesh, as far as it has got. Every method is collective."""

    def __init__(self, discrete: DiscreteCase, work: Work) -> None:
        self.discrete = discrete
        self.work = work
        self.time = 0.0
        self.steps = 0

    @property
    def solution(self) -> "Solution":
        return self

    @property
    @abstractmethod
    def equation(self) -> Equation:
        """This is the equation that the rows belong to. Its storage changes if `auto` changes the scheme."""

    @property
    @abstractmethod
    def rows(self) -> Array:
        """These are the present own rows, shape (n_rows,). It is a view, to be read only."""

    @abstractmethod
    def state(self, time: float | None = None) -> State:
        """Return the present state. A `time` gives it the Dirichlet values of another instant."""

    def state_at(self, time: float) -> State:
        """Return the state at a time within the last step."""
        return self.state(time)

    @abstractmethod
    def set_rows(self, rows: Array) -> None: ...

    @abstractmethod
    def has_reached(self, until: float) -> bool: ...

    @abstractmethod
    def advance(self, until: float, most_steps: int) -> int: ...

    @abstractmethod
    def progress(self) -> dict[str, Any]:
        """Return, as JSON data, what is needed besides the time and the rows to go on with the same steps."""

    @abstractmethod
    def resume(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        """Go to a state that was noted with its `progress`, be that an earlier or a later one."""

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    def field_summary(self, name: str) -> dict[str, Any]:
        """Return further keys for the summary of one field."""
        return {}

    def checkpoint(self) -> Checkpoint:
        return Checkpoint({"time": self.time, "stepper": self.progress() | self.work.saved()}, [self.rows])

    def restore(self, saved: Checkpoint) -> None:
        self.resume(saved.header["time"], saved.columns[0], saved.header["stepper"])
        self.work.restore(saved.header["stepper"])
