"""Every later commit answers a released program as the release did, and opens what the release wrote."""

import json
import runpy
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from pvem.space.domain import boundaries

HERE = Path(__file__).parent

# These must stay, with their types, but their values belong to one machine or one day.
MEASUREMENTS = {"seconds", "peak_memory_mb", "versions", "format_version", "directory"}
MEASUREMENTS |= {"assemble", "spectrum", "factorize", "integrate", "slowdown"}
# Under error control a release promised an accuracy, and no particular steps.
STEPS = {"dt", "steps", "operator_applications"}
# With [adapt] it promised no particular meshes either.
MESHES = {"cells", "vertices", "dofs", "levels", "remeshings", "most_cells", "mean_dofs", "lambda_max"}
# `auto` may take any of these schemes, and these keys of the summary follow its choice.
AUTO_SCHEMES = {"rkl2", "sdirk", "ssprk104"}
OF_THE_SCHEME = {"scheme", "lambda_max", "spectrum", "factorize", "halo_wait"}


@dataclass(frozen=True)
class Promise:
    """How closely a part of a program must answer as the release did."""

    tolerance: float
    free: frozenset[str] | set[str] = frozenset()  # keys whose values may change, but not their types
    may_choose_scheme: bool = False


EXACT = Promise(1e-9)
CORRECTED = Promise(2e-3)  # for wall.toml in another process, where its flux acts on just its part of an edge
TABULATED = Promise(1e-5)
NEWTON = Promise(1e-5, {"operator_applications"})
CONTROLLED = Promise(1e-3, STEPS)
AUTO = Promise(1e-3, STEPS, may_choose_scheme=True)
# The tolerance is about the program's own adapt.tolerance.
ADAPTED = Promise(0.02, STEPS | MESHES)
ADAPTED_AUTO = Promise(0.02, STEPS | MESHES, may_choose_scheme=True)

# For each release, the parts that are not held to EXACT.
PROMISES = {
    "a5ac643": {
        "run_command": CORRECTED,
        "restart controlled-lumped": CONTROLLED,
        "restart controlled-implicit": CONTROLLED,
    },
    "77ec486": {
        "explicit_laws_in_u": TABULATED,
        "laws_in_u": NEWTON,
        "callables_in_u": NEWTON,
        "study_command": NEWTON,
        "restart given-dt": NEWTON,
        "error_control": CONTROLLED,
        "restart auto-implicit": AUTO,
        "restart auto-lumped": AUTO,
        "adapting_steady": ADAPTED,
        "adapting_in_time": ADAPTED,
        "restart adaptive": ADAPTED_AUTO,
    },
}
# These start a process for each command.
SLOW = {"a5ac643": {"run_command", "mesh_command", "plot_command", "study_command", "scaling_command"}}
EXPECTED = {release: json.loads((HERE / release / "expected.json").read_text()) for release in PROMISES}


@cache
def parts_of(release):
    return runpy.run_path(str(HERE / release / "program.py"))["PARTS"]


def differences(expected, found, tolerance, free, place="", is_free=False):
    """Where `found` departs from `expected`. It may have more keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, value in expected.items():
            if key in found:
                yield from differences(value, found[key], tolerance, free, f"{place}.{key}", is_free or key in free)
            else:
                yield f"{place}.{key} is gone"
    elif isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        for index, pair in enumerate(zip(expected, found)):
            yield from differences(*pair, tolerance, free, f"{place}[{index}]", is_free)
    elif type(expected) is not type(found):
        yield f"{place} was {expected!r} and is {found!r}"
    elif not is_free:
        wanted = pytest.approx(expected, rel=tolerance, abs=tolerance) if type(expected) is float else expected
        if found != wanted:
            yield f"{place} was {expected!r} and is {found!r}"


def without_the_scheme(summary):
    """A summary less its scheme, and less the keys that are null for some schemes."""
    seconds = {key: value for key, value in summary["seconds"].items() if key not in OF_THE_SCHEME}
    return {key: value for key, value in summary.items() if key not in OF_THE_SCHEME} | {"seconds": seconds}


def broken(promise, expected, found):
    """The ways in which `found` breaks the promise."""
    if promise.may_choose_scheme and found["summary"]["scheme"] in AUTO_SCHEMES - {expected["summary"]["scheme"]}:
        expected = expected | {"summary": without_the_scheme(expected["summary"])}
    return list(differences(expected, found, promise.tolerance, MEASUREMENTS | promise.free))


def every_part():
    for release, parts in EXPECTED.items():
        for part in parts:
            marks = [pytest.mark.slow] if part in SLOW.get(release, ()) else []
            yield pytest.param(release, part, marks=marks)


@pytest.mark.parametrize(("release", "part"), list(every_part()))
def test_the_released_program(release, part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if release == "a5ac643":
        # The flux of wall.toml ends within an edge, all of which the release gave it. Nothing else may move.
        monkeypatch.setattr(boundaries, "crossings", lambda *_: (np.empty(0, int), np.empty(0)))
    found = json.loads(json.dumps(parts_of(release)[part]()))
    promise = PROMISES[release].get(part, EXACT)
    assert broken(promise, EXPECTED[release][part], found)[:10] == []


def test_a_checkpoint_with_a_flux_on_part_of_an_edge_goes_on_with_the_right_flow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = parts_of("a5ac643")["restart order-1-lumped"]()["summary"]
    assert summary["boundary_flows"]["2"] == pytest.approx(1.2 - 0.8 * 0.075)


def test_every_release_and_part_is_compared():
    assert {program.parent.name for program in HERE.glob("*/program.py")} == set(PROMISES)
    for release, promises in PROMISES.items():
        assert set(promises) <= set(EXPECTED[release]) == set(parts_of(release))


@pytest.mark.parametrize(
    "found",
    [{"seconds": 1.0}, {"u": [1.001], "seconds": 1.0}, {"u": [], "seconds": 1.0}, {"u": [1.0], "seconds": None}],
)
def test_the_comparison_notices_a_change(found):
    expected = {"u": [1.0], "seconds": 2.0}
    assert not broken(EXACT, expected, {"u": [1.0], "seconds": 5.0, "new": 1})
    assert len(broken(EXACT, expected, found)) == 1


def test_only_auto_may_take_another_scheme():
    lumped = {"scheme": "rkl2", "lambda_max": {"estimate": 1.0}, "seconds": {"factorize": None}}
    implicit = {"scheme": "sdirk", "lambda_max": None, "seconds": {"factorize": 1.0}}
    assert not broken(AUTO, {"summary": lumped}, {"summary": implicit})
    assert not broken(AUTO, {"summary": implicit}, {"summary": lumped})
    assert broken(CONTROLLED, {"summary": lumped}, {"summary": implicit})
    assert broken(AUTO, {"summary": lumped}, {"summary": lumped | {"lambda_max": None}})
    assert broken(AUTO, {"summary": lumped}, {"summary": lumped | {"scheme": "auto"}})
