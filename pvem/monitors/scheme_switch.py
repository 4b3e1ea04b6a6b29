"""The monitor by which `auto` changes between `rkl2` and `sdirk`, when the other would clearly have been cheaper."""

from collections.abc import Callable
from typing import Any

from pvem.stepping.choose import SchemeChoice
from pvem.stepping.error_control import ErrorControl
from pvem.stepping.integrator import Integrator, Monitor
from pvem.stepping.stepper import Stepper

_STEP_RATIO = 4  # how many steps of rkl2 typically match one of sdirk
_MARGIN = 2  # by which the model may be wrong


class SchemeSwitch(Monitor):
    """Each attempt adds to an *excess cost*: its modelled cost, less twice what the other scheme would have spent.

    When that sum passes the price of setting the other scheme up, the run changes over. The price doubles with each
    change. Only counts enter, so the choice is the same on every machine, and after a restart.
    """

    watches_every_step = True

    def __init__(
        self, first: Stepper, control: ErrorControl, choice: SchemeChoice, note: Callable[[str], None]
    ) -> None:
        self._steppers = {first.name: first}
        self._control = control
        self._choice = choice
        self._note = note
        self._excess_cost = 0.0
        self._changes = 0

    def after_step(self, integrator: Integrator) -> None:
        costs = self._choice.costs
        self._excess_cost = max(0.0, self._excess_cost + self._control.attempts * self._excess_of_step(integrator))
        price = (costs.setup + 10 * costs.factorization) * 2**self._changes
        if self._excess_cost > price and integrator.time < integrator.discrete.case.settings.time.duration:
            dearer = integrator.stepper.name
            cheaper = "sdirk" if dearer == "rkl2" else "rkl2"
            self._note(f"auto changes to {cheaper} at t = {integrator.time:.6g}, since {dearer} has become the dearer")
            self._change_to(cheaper, integrator)
            self._excess_cost = 0.0
            self._changes += 1

    def saved(self) -> dict[str, Any]:
        return {"auto": {"regret": self._excess_cost, "changes": self._changes}}

    def restore(self, integrator: Integrator, progress: dict[str, Any]) -> None:
        saved = progress.get("auto", progress["memory"])  # the latter in the checkpoints of earlier releases
        if "regret" in saved:
            self._change_to(progress["scheme"], integrator)
        self._excess_cost = saved.get("regret", 0.0)
        self._changes = saved.get("changes", 0)

    def _excess_of_step(self, integrator: Integrator) -> float:
        assert integrator.last_step is not None
        costs = self._choice.costs
        stepper = integrator.stepper
        dt_lambda = integrator.last_step.dt * (stepper.spectrum.upper_bound + sum(stepper.excess(integrator.time)))
        # A step that the data or the output cut short is as short for either scheme.
        ratio = 1 if self._control.was_cut_short else _STEP_RATIO
        implicit = costs.sdirk_step() + costs.factorization / 4
        if stepper.name == "rkl2":
            return costs.rkl2_step(dt_lambda) - _MARGIN * implicit / ratio
        return implicit - _MARGIN * ratio * costs.rkl2_step(dt_lambda / ratio)

    def _change_to(self, name: str, integrator: Integrator) -> None:
        if name not in self._steppers:
            self._steppers[name] = self._choice.stepper(name)
        self._steppers[name].set_rows(integrator.rows)
        integrator.stepper = self._steppers[name]
