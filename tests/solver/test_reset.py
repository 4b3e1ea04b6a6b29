"""A solver that is reset gives what a fresh one gives, whichever part of the case has changed."""

import numpy as np
import pytest
from support import figures, solve

import pvem

BASE = {
    "parameters": {"a": 1},
    "tables": {"k": {"points": [[0, 1], [1, 2]]}},
    "mesh": {"source": "quad:4x2"},
    "material": [{"name": "a", "conductivity": 1, "capacity": 1}, {"name": "b", "where": "x > 0.5"}],
    "boundary": [{"tag": "left", "dirichlet": 1}],
    "equation": {"initial": "x*y"},
    "time": {"end": 0.01, "tolerance": 1e-3},
    "output": {"probes": [[0.3, 0.4]]},
}
MELTING = {"material.a.latent_heat": 1, "material.a.melting": 0.2}
CONTACT = {"contact": [{"between": ["a", "b"], "conductance": "a"}]}
A = {"parameters.a": 2}
# What the first run has besides BASE, and what the reset changes.
CHANGES = {
    "size of the start": (
        {"material.a.conductivity": "exp(u/10)", "equation.initial": "a*(0.1 + x^2)", "parameters.a": 30},
        {"parameters.a": 1},
    ),
    "start of a capacity": ({"material.a.capacity": "1 + u^2", "equation.initial": "a*x"}, A),
    "start of a material": (MELTING | {"material.a.initial": "a/7"}, A),
    "conductivity": ({"material.a.conductivity": "a"}, A),
    "tensor in u": ({"material.a.conductivity": [["1 + a*u*x", 0], [0, "a"]]}, A),
    "conductivity in t": ({"material.a.conductivity": "1 + a*t*u"}, A),
    "table": ({"material.a.conductivity": "k(u)"}, {"tables.k.points": [[0, 3], [1, 2]]}),
    "capacity": ({"material.b.capacity": "a", "method.order": 2, "time.scheme": "sdirk"}, A),
    "melting point": (MELTING, {"material.a.melting": 0.05}),
    "melting ends": (MELTING, {"material.a.latent_heat": None, "material.a.melting": None}),
    "region": ({"material.a.conductivity": 3}, {"material.b.where": "x > 0.75"}),
    "dirichlet": ({"material.a.conductivity": "1 + u^2", "boundary.0.dirichlet": "a"}, A),
    "side": ({}, {"boundary.0.tag": "top"}),
    "kind of boundary": ({}, {"boundary.0": {"tag": "left", "robin": {"coefficient": 3, "ambient": 2}}}),
    "radiation": ({"boundary.1": {"tag": "top", "radiation": {"emissivity": 1, "ambient": "99*a", "unit": "C"}}}, A),
    "contact": (CONTACT, A),
    "new contact": ({}, CONTACT),
    "sources": (
        {"equation.source": "a*x + exp(-(x - a*t)^2)", "point_source": [{"at": [0.3, 0.3], "power": "a"}]},
        A,
    ),
    "reaction": ({"equation.reaction": "-a*sqrt(u)"}, A),
    "derived source": ({"equation.exact": "x*y + t*x^2", "equation.reaction": "-a*u"}, A),
    "fields": ({"equation.fields": ["u", "v"], "material.a.conductivity": {"u": "1 + a*v^2", "v": 1}}, A),
    "axis": ({"boundary.0.tag": "right"}, {"mesh.axisymmetric": True}),
    "periodic": ({}, {"mesh.periodic": ["y"]}),
    "box": ({"mesh.box": [0, 1, 0, "a"]}, A),
    "order": ({}, {"method.order": 2}),
    "stabilization": ({"material.a.conductivity": "1 + u"}, {"method.stabilization": 2}),
    "bounds": ({}, {"method.bounds": [0, 1]}),
    "steady": (MELTING | {"material.a.capacity": "1 + u"}, {"time": {"scheme": "steady"}}),
    "step": ({"time.scheme": "sdirk", "time.dt": 0.005, "material.a.conductivity": "a"}, A),
    "probes": ({}, {"output.probes": [[0.1, 0.1]]}),
}


def assert_fresh(solver, overrides):
    solver.advance()
    fresh = pvem.solve(BASE, overrides=overrides)
    assert solver.result().values == pytest.approx(fresh.values, abs=1e-12)
    found, wanted = (figures(each | {"work": 0}) for each in (solver.summary(), fresh.summary))
    assert found == pytest.approx(wanted, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("name", CHANGES)
def test_each_feature(name):
    first, change = CHANGES[name]
    with pvem.Solver(BASE, overrides=first) as solver:
        solver.advance()
        solver.reset(change)
        assert_fresh(solver, first | change)


@pytest.mark.parametrize(
    "key", ["material.a.conductivity", "material.a.capacity", "equation.initial", "equation.source"]
)
def test_a_callable_whose_values_have_changed(key):
    size = [1]
    functions = {
        "material.a.conductivity": lambda x, y: size[0] + x,
        "material.a.capacity": lambda u: size[0] + u**2,
        "equation.initial": lambda x, y: size[0] * x,
        "equation.source": lambda t, x, y: size[0] + x,
    }
    with pvem.Solver(BASE, overrides={key: functions[key]}) as solver:
        solver.advance()
        size[0] = 3
        solver.reset()
        assert_fresh(solver, {key: functions[key]})


def test_an_array_that_was_changed_in_place():
    overrides = {"material.a.conductivity": np.ones(8)}
    with pvem.Solver(BASE, overrides=overrides) as solver:
        overrides["material.a.conductivity"] *= 3
        solver.reset(overrides)
        assert_fresh(solver, overrides)


def test_a_saved_state_that_has_been_replaced(tmp_path):
    overrides = {"equation.initial": None, "equation.initial_from": tmp_path, "material.a.capacity": "1 + u"}
    solve(BASE, output__directory=tmp_path)
    with pvem.Solver(BASE, overrides=overrides) as solver:
        solve(BASE, output__directory=tmp_path, equation__initial=5, overwrite=True)
        solver.reset()
        assert_fresh(solver, overrides)
