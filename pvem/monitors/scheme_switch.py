"""Error control that changes between `rkl2` and `sdirk` when the other would clearly have been cheaper."""

from collections.abc import Callable
from typing import Any

from pvem.base.arrays import Array
from pvem.stepping.costs import Costs
from pvem.stepping.error_control import Accuracy, ErrorControl
from pvem.stepping.stepper import Scheme

_STEP_RATIO = 4  # how many steps of rkl2 typically match one of sdirk
_MARGIN = 2  # by which the model may be wrong


class AutoControl(ErrorControl):
    """Each attempt adds to a *regret*: its modelled cost, less twice what the other scheme would have spent.

    When the regret passes the price of setting the other scheme up, the run changes over. The price doubles with each
    change. Only counts enter, so the choice is the same on every machine, and after a restart.
    """

    def __init__(
        self,
        scheme: Scheme,
        accuracy: Accuracy,
        costs: Costs,
        make_scheme: Callable[[str], Scheme],
        note: Callable[[str], None],
    ) -> None:
        super().__init__(scheme, accuracy)
        self._costs = costs
        self._schemes = {scheme.name: scheme}
        self._make_scheme = make_scheme
        self._note = note
        self._regret = 0.0
        self._changes = 0

    @property
    def applications(self) -> int:
        return self._earlier_applications + sum(scheme.applications for scheme in self._schemes.values())

    def seconds(self) -> dict[str, float]:
        return {part: seconds for scheme in self._schemes.values() for part, seconds in scheme.seconds().items()}

    def resume(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        if "regret" in progress["memory"]:
            self._take_up(progress["scheme"])
        super().resume(time, rows, progress)

    def _try_step(self, until: float) -> bool:
        costs = self._costs
        if self._regret > (costs.setup + 10 * costs.factorization) * 2**self._changes:
            name = "sdirk" if self.scheme.name == "rkl2" else "rkl2"
            self._note(f"auto changes to {name} at t = {self.time:.6g}, since {self.scheme.name} has become the dearer")
            self._take_up(name)
            self._regret = 0.0
            self._changes += 1
        return super()._try_step(until)

    def _attempted(self, dt: float) -> None:
        costs = self._costs
        linear = self._accuracy.lambda_max
        dt_lambda = dt * (linear + sum(self.scheme.nonlinear_bounds(self.time, linear)))
        # A step that the data or the output cut short is as short for either scheme.
        ratio = _STEP_RATIO if dt > self._dt_next / 2 else 1
        implicit = costs.sdirk_step() + costs.factorization / 4
        if self.scheme.name == "rkl2":
            excess = costs.rkl2_step(dt_lambda) - _MARGIN * implicit / ratio
        else:
            excess = implicit - _MARGIN * ratio * costs.rkl2_step(dt_lambda / ratio)
        self._regret = max(0.0, self._regret + excess)

    def _take_up(self, name: str) -> None:
        if name not in self._schemes:
            self._schemes[name] = self._make_scheme(name)
        self._schemes[name].set_rows(self.scheme.rows)
        self.scheme = self._schemes[name]

    def _memory(self) -> dict[str, Any]:
        return super()._memory() | {"regret": self._regret, "changes": self._changes}

    def _recall(self, memory: dict[str, Any]) -> None:
        super()._recall(memory)
        self._regret = memory.get("regret", 0.0)
        self._changes = memory.get("changes", 0)
