"""The problems of the validation study: for each a case, its meshes and its reference values. No MPI."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pvem.base.errors import InputError, suggest
from pvem.case.load import Case, builtin_cases, load_case

_CASES = Path(__file__).parent / "cases"

# "computed" is from a series, or from a converged calculation that shares no code with pvem.
Origin = Literal["exact", "published", "computed"]


class Reference(NamedTuple):
    quantity: str
    key: str  # of the summary, dotted as in "probes.0"
    value: float
    origin: Origin
    time: float | None = None  # by default the end, or the steady state

    def found_in(self, summary: Mapping[str, Any]) -> float:
        entry: Any = summary
        for part in self.key.split("."):
            entry = entry[part] if isinstance(entry, Mapping) else entry[int(part)]
        return float(entry)


@dataclass(frozen=True)
class Problem:
    name: str
    meshes: Sequence[str]  # coarse to fine
    references: Sequence[Reference]
    case_name: str = ""  # of a built-in case, or of a file in cases/; by default the problem's name
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def case(self, mesh: str) -> Case:
        name = self.case_name or self.name
        path = builtin_cases().get(name, _CASES / f"{name}.toml")
        return load_case(path, {**self.overrides, "mesh.source": mesh})


def _voronoi(coarsest: int) -> list[str]:
    """Three meshes, each with cells half as wide as the one before."""
    return [f"voronoi:{coarsest * 4**level}" for level in range(3)]


def _probes(origin: Origin, values: Mapping[str, float], time: float | None = None) -> Iterator[Reference]:
    """The case's probes in order, at one time."""
    for index, (quantity, value) in enumerate(values.items()):
        yield Reference(quantity, f"probes.{index}", value, origin, time)


def _history(origin: Origin, quantity: str, values: Mapping[float, float]) -> list[Reference]:
    """The case's first probe, at several times."""
    return [Reference(quantity, "probes.0", value, origin, time) for time, value in values.items()]


def _wilson(time: float, heated: float, held: float, mixed: float, corner: float) -> Iterator[Reference]:
    yield Reference("mean, heated quadrant", "materials.heated.mean", heated, "computed", time)
    yield Reference("mean, held quadrant", "materials.held.mean", held, "computed", time)
    yield Reference("mean, other two", "materials.mixed.mean", mixed, "computed", time)
    yield Reference("u(0, 0)", "probes.0", corner, "computed", time)


_NEUMANN_FRONT = 2 * 0.27304913 * math.sqrt(7e-5 * 6)

PROBLEMS = (
    Problem("nafems-t2", _voronoi(25)[:2], [*_probes("computed", {"u(0.1)": 927.0076})]),
    Problem("radiating-wall", _voronoi(25)[:2], [*_probes("published", {"u(0)": 179.747, "u(1)": 155.747})]),
    Problem(
        "cooling-slab",
        _voronoi(50),
        [
            *_probes("computed", {"u(0)": 0.860767, "u(1)": 0.716841}, time=0.5),
            *_probes("computed", {"u(0)": 0.596220, "u(1)": 0.548685}, time=2),
        ],
    ),
    Problem(
        "wilson",
        _voronoi(200),
        [
            *_wilson(1, heated=1.112118, held=0.920671, mixed=0.984529, corner=1.687956),
            *_wilson(17.25, heated=2.379555, held=1.196889, mixed=1.585319, corner=3.020551),
        ],
    ),
    Problem(
        "barenblatt",
        _voronoi(1000),
        [
            *_probes("exact", {"u(0, 0)": 0.5, "u(4, 0)": 0.25}),
            Reference("relative L2 error", "errors.l2_relative", 0, "exact"),
        ],
    ),
    Problem(
        "fire",
        _voronoi(100),
        _history("computed", "centre", {1800: 34.3, 3600: 134.5, 5400: 243.8, 7200: 364.3, 9000: 471.0, 10800: 560.8}),
    ),
    Problem(
        "casting",
        _voronoi(100),
        [
            *_probes("exact", {"u(0.005)": 616.450, "u(0.01)": 651.834, "u(0.015)": 675.994, "u(0.02)": 694.029}),
            Reference("melted fraction", "materials.aluminium.melted", 1 - _NEUMANN_FRONT / 0.1, "exact"),
        ],
    ),
    Problem(
        "freezing-corner",
        _voronoi(500),
        [*_probes("computed", {"u(0.1, 0.1)": -0.7726, "u(0.2, 0.2)": -0.2723, "u(0.4, 0.4)": 0.218})],
    ),
    Problem(
        "cylinder",
        _voronoi(400),
        [
            *_probes("computed", {"u(0.04, 0.04)": 332.97051}),
            Reference("flow, cooled sides", "boundary_flows.cooled", -5e5 * 2 * math.pi * 0.02 * 0.06, "exact"),
        ],
    ),
    Problem(
        "theis",
        _voronoi(400),
        [*_probes("exact", {"u(r = 10)": 5.328410, "u(r = 30)": 3.584327, "u(r = 100)": 1.717496})],
    ),
    Problem(
        "heated-wall",
        _voronoi(200),
        _history("exact", "u(0.02)", {600: 36.16645, 1800: 71.36772, 2400: 46.77043, 3600: 43.33050}),
    ),
    Problem(
        "half-spaces",
        _voronoi(400),
        [
            *_probes("exact", {"u(-0.2)": 0.720789, "u(0-)": 0.527780, "u(0+)": 0.166955, "u(0.2)": 0.076207}),
            Reference("flow, contact", "contact_flows.joint", 0.1 * 3 * (0.527780 - 0.166955), "exact"),
        ],
    ),
    Problem(
        "disc",
        _voronoi(1000),
        [Reference("flow", "boundary_flows.hot", 2.415467, "computed")],
        case_name="disc-contact",
        overrides={"contact": []},
    ),
    Problem("disc-contact", _voronoi(1000), [Reference("flow", "boundary_flows.hot", 1.633492, "computed")]),
)


def choose_problems(names: Sequence[str]) -> list[Problem]:
    """With no names, all of them."""
    known = {problem.name: problem for problem in PROBLEMS}
    for name in names:
        if name not in known:
            raise InputError(f"there is no validation problem '{name}'; {suggest(name, known)}")
    return [known[name] for name in dict.fromkeys(names or known)]
