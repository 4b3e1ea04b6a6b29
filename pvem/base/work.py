"""The counts of what a run has computed."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Work:
    """The steppers and solvers of a run all add to one such object. Work that is thrown away counts too."""

    applications: int = 0  # evaluations of the right-hand side
    solves: int = 0
    factorizations: int = 0  # or set-ups of multigrid
    rejected_steps: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # parts of the time of integration

    def counts(self) -> dict[str, int]:
        """Return the counts that the summary shows as `work`."""
        return {"solves": self.solves, "factorizations": self.factorizations, "rejected_steps": self.rejected_steps}

    def saved(self) -> dict[str, Any]:
        """Return the counts as a checkpoint holds them."""
        return {"applications": self.applications, "work": self.counts()}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from a checkpoint's counts. One of an earlier release has only the applications."""
        self.applications = saved["applications"]
        for name, count in saved.get("work", {}).items():
            setattr(self, name, count)
