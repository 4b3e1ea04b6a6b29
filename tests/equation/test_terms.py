"""The contract of `Term`, held against every kind of term that the package has."""

import itertools
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from support import discretize

from pvem.equation.spectral_bound import ExcessBound, stiffness_bound
from pvem.equation.terms.base import Load, StiffnessTerm, Term
from pvem.linalg.sparse import sum_of_blocks
from pvem.linalg.structure import Structure

BASE = {
    "mesh": {"source": "voronoi:14", "interfaces": ["x = 0.5"]},
    "material": [{"name": "a", "conductivity": "1 + x"}, {"name": "b", "where": "x > 0.5", "capacity": 3}],
    "boundary": [{"tag": "left", "dirichlet": 1}],
    "equation": {"initial": 1},
    "time": {"end": 1},
}
TWO = {"equation__fields": ["u", "v"]}
TENSOR = [["2 + u^2", "u/3"], ["u/3", "1 + x"]]
CASES = {
    "sources": {"equation__source": "x*sin(t) + exp(-(x - t)^2)", "point_source": [{"at": [0.3, 0.4], "power": "t"}]},
    "robin": {"boundary__1": {"tag": "top", "robin": {"coefficient": "1 + x", "ambient": "t"}}},
    "robin in t": {"boundary__1": {"tag": "top", "robin": {"coefficient": "1 + t"}}},
    "robin in u": {"boundary__1": {"tag": "top", "robin": {"coefficient": "1 + u^2", "ambient": 2}}},
    "radiation": {"boundary__1": {"tag": "top", "radiation": {"emissivity": 0.5, "ambient": 9, "unit": "C"}}},
    "linear loss": {"boundary__1": {"tag": "top", "flux": "3*(t - u)"}},
    "linear gain": {"boundary__1": {"tag": "top", "flux": "(1 + x)*u"}},
    "flux of another field": TWO | {"boundary__1": {"tag": "top", "field": "u", "flux": "5*v^2 - u"}},
    "contact": {"contact": [{"between": ["a", "b"], "conductance": "2 + y"}]},
    "contact in t": {"contact": [{"between": ["a", "b"], "conductance": "2 + t"}]},
    "contact in u": {"contact": [{"between": ["a", "b"], "conductance": "2 + u^2"}]},
    "conductivity in u": {"material__b__conductivity": "1 + u/2"},
    "conductivity in t": {"material__b__conductivity": "1 + t*x"},
    "conductivity in u and x": {"material__b__conductivity": "1 + x*u/9"},
    "tensor in u": {"material__b__conductivity": TENSOR},
    "decay": {"material__a__reaction": "-3*u", "material__b__reaction": "1 - u"},
    "growth": {"equation__reaction": "4*u"},
    "decay in x": {"equation__reaction": "-(1 + 9*x)*u"},
    "cubic reaction": {"equation__reaction": "t*u - u^3"},
    "exchange": TWO | {"equation__reaction": {"u": "7*v - 2*u", "v": "2*u - 7*v"}},
    "competition": TWO | {"equation__reaction": {"u": "-u*v^2", "v": "u*v^2"}},
}
# The bound of a law of conduction is that of its symmetric part, with the coefficient frozen.
FROZEN = {"contact in u", "conductivity in u and x", "tensor in u"}
TIME = 0.3


@cache
def equation_of(name, order, lumped):
    return discretize(BASE, method__order=order, **CASES[name]).equation(lumped)


def some_values(equation, seed):
    return equation.mass.unit * (1 + 0.3 * np.random.default_rng(seed).random(equation.dofmap.n_local))


def rhs_of(term, values, time=TIME):
    rhs = np.zeros(len(values))
    term.add_rhs(rhs, time, values)
    return rhs


def jacobian_of(term, values, time=TIME):
    return sum_of_blocks(list(term.jacobian(time, values)), (len(values),) * 2)


@pytest.fixture(params=itertools.product(CASES, (1, 2), (True, False)), ids=lambda each: "-".join(map(str, each)))
def equation(request):
    return equation_of(*request.param)


def test_the_cases_have_every_kind_of_term():
    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in (child, *kinds(child))}

    ours = {kind for kind in kinds(Term) if kind.__module__.startswith("pvem.")}
    found = {type(term) for name in CASES for term in equation_of(name, 1, True).terms}
    assert found == ours - {StiffnessTerm, Load}


def test_each_term_is_what_it_declares(equation):
    values = some_values(equation, 0)
    direction = np.random.default_rng(1).normal(size=len(values))
    for term in equation.terms:
        sparse = jacobian_of(term, values)
        jacobian = sparse.toarray()
        round_off = 1e-12 * np.abs(jacobian).max()
        difference = (rhs_of(term, values + 1e-5 * direction) - rhs_of(term, values - 1e-5 * direction)) / 2e-5
        assert jacobian @ direction == pytest.approx(difference, abs=1e-7 * np.abs(difference).max())

        other = jacobian_of(term, some_values(equation, 2), time=0.8)
        assert np.array_equal(other.indptr, sparse.indptr) and np.array_equal(other.indices, sparse.indices)
        if jacobian.any():
            assert term.is_linear == (np.abs(other.toarray() - jacobian).max() <= round_off)

        touched = np.zeros(len(values), bool)
        for dofs in term.touched_dofs(values):
            touched[dofs] = True
        assert not jacobian[~touched].any() and not jacobian[:, ~touched].any()

        if term.structure >= Structure.SYMMETRIC:
            assert np.abs(jacobian - jacobian.T).max() <= round_off
        if term.structure == Structure.DEFINITE:
            assert scipy.linalg.eigvalsh(jacobian).max() <= 100 * round_off
        if term.is_conservative:
            assert abs(equation.mass.unit @ rhs_of(term, values)) <= 1000 * round_off
        assert term.strong_form is not None


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_the_bound_of_each_term_holds_against_dense_eigenvalues(name, order):
    whole = equation_of(name, order, True)
    values = whole.mass.unit if name in FROZEN else some_values(whole, 0)
    free = slice(whole.dofmap.n_rows)
    for term in whole.terms:
        alone = whole.subset([term])
        state = alone.state_of_values(TIME, values)
        bound = stiffness_bound(alone) + sum(ExcessBound(alone, 0.0)(state))
        matrix = alone.jacobian(TIME, state.values).toarray()[free, free] / whole.mass.lumped[free, None]
        largest = np.abs(scipy.linalg.eigvals(matrix)).max()
        assert largest <= bound * (1 + 1e-12) <= 30 * largest + 1e-9
