"""The equation as a whole: its parts add up, it keeps no state, and what is linear is treated so."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import csr_matrix
from support import discretize, solve

import pvem
from pvem.base.work import Work
from pvem.case.load import load_case
from pvem.equation.spectral_bound import ExcessBound
from pvem.equation.spectrum import measure_spectrum
from pvem.formula.calculus import has_constant_slopes
from pvem.linalg.sparse import Blocks, PatternError, add_blocks
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.stepping.ssp import SSPRungeKutta

MELTING = {
    "mesh": {"source": "voronoi:30"},
    "material": {"conductivity": "1 + u^2", "capacity": "1 + u", "latent_heat": 2, "melting": 0.5},
    "boundary": [{"tag": "left", "dirichlet": 1}, {"tag": "top", "robin": {"coefficient": "1 + t"}}],
    "equation": {"source": "x", "reaction": "-u^2", "initial": "1 - x"},
    "time": {"end": 1},
}


def test_nothing_depends_on_the_state_that_was_seen_last():
    equation = discretize(MELTING).equation(lumped=True)
    rng = np.random.default_rng(0)
    first, second = (equation.state_of_rows(0.1, 4 * rng.random(equation.dofmap.n_rows)) for _ in range(2))
    assert (first.values == 0.5).any()

    def results(state):
        jacobian = equation.jacobian(state.time, state.values)
        equation.storage.chain_rule(jacobian, state)
        return np.concatenate([jacobian.data, ExcessBound(equation, 1.0)(state), equation.rhs(0.1, state.values)])

    after_the_second = results(first)
    results(second)
    assert np.array_equal(results(equation.state_of_rows(0.1, first.rows)), after_the_second)


def test_the_jacobian_of_an_enthalpy_is_that_of_its_rows():
    equation = discretize(MELTING).equation(lumped=True)
    rows, direction = 4 * np.random.default_rng(1).random((2, equation.dofmap.n_rows))
    state = equation.state_of_rows(0.1, rows)
    jacobian = equation.jacobian(0.1, state.values)
    equation.storage.chain_rule(jacobian, state)
    ahead, behind = (equation.rhs(0.1, equation.state_of_rows(0.1, rows + h * direction).values) for h in (1e-7, -1e-7))
    assert jacobian[:, : len(rows)] @ direction == pytest.approx((ahead - behind) / 2e-7, rel=1e-3, abs=1e-3)


def test_subsets_of_the_terms_add_up_to_the_whole():
    discrete = discretize(MELTING)
    whole = discrete.equation(lumped=True)
    parts = [whole.subset(whole.terms[start::3]) for start in range(3)]
    values = discrete.initial
    assert sum(part.rhs(0.2, values) for part in parts) == pytest.approx(whole.rhs(0.2, values))
    assert sum(part.jacobian(0.2, values) for part in parts).toarray() == pytest.approx(
        whole.jacobian(0.2, values).toarray()
    )


def test_the_reaction_alone_can_be_stepped(resources):
    """u' = -u^2 has the solution u0 / (1 + u0 t) at each vertex."""
    discrete = discretize(MELTING, material={})
    whole = discrete.equation(lumped=True)
    reaction = whole.subset(whole.terms[-1:])
    stepper = SSPRungeKutta("ssprk104", reaction, measure_spectrum(reaction), Work(), resources)
    stepper.set_rows(start := discrete.initial_rows(reaction))
    stepper.march(0.0, 0.05, range(20))
    assert stepper.rows == pytest.approx(start / (1 + start), abs=1e-8)


@pytest.mark.parametrize(
    ("reaction", "is_linear"),
    [
        *[(text, True) for text in ("-u", "3*(sin(t) - u)/(1 + x)", "where(x > 0.5, -u, 2*u + t)", "u*exp(y) - u")],
        *[(text, False) for text in ("-t*u", "u*u", "1/u", "abs(u)", "u < 1", "u % 2", "where(t > 1, u, 0)", "u^1.5")],
    ],
)
def test_which_reactions_are_linear(reaction, is_linear):
    case = load_case({"equation": {"reaction": reaction}, "mesh": {"source": "quad:1x1"}, "time": {"end": 1}})
    assert has_constant_slopes(case.physics.reaction.node) == is_linear


TWO = {"equation__fields": ["u", "v"], "equation__initial": {"u": "x", "v": "y^2"}}
LINEAR = {
    "decay": {"equation__reaction": "-u"},
    "growth": {"equation__reaction": "3*u"},
    "decay in x": {"equation__reaction": "-9*x*u", "method__order": 2},
    "flux": {"boundary": {"tag": "top", "flux": "-2*u"}},
    "rotation": TWO | {"equation__reaction": {"u": "5*v", "v": "-5*u"}},
    "one way": TWO | {"equation__reaction": {"v": "4*u"}},
    "through the wall": TWO | {"boundary": {"tag": "top", "field": "u", "flux": "v - u"}},
}


@pytest.mark.parametrize("scheme", ["sdirk", "ssprk104"])
@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_case_is_one_matrix(monkeypatch, name, scheme):
    """The truth is the exponential of the matrices, with dF/du from differences of F."""
    monkeypatch.setattr("pvem.linalg.newton.NewtonSolver.__init__", None)
    case = {"mesh": {"source": "voronoi:12"}, "equation": {"initial": "x"}, "time": {"end": 0.1, "dt": 1e-3}}
    overrides = {key.replace("__", "."): value for key, value in LINEAR[name].items()} | {"time.scheme": scheme}
    lumped = scheme != "sdirk"
    with pvem.Solver(case, overrides=overrides) as solver:
        start = solver.vector().array.copy()
        unit = solver.vector()
        columns = []
        for column in np.eye(len(start)):
            unit.array[:] = column
            columns.append(solver.rhs(0, unit, lumped).array.copy())
        mass = csr_matrix(solver.mass(lumped).getValuesCSR()[::-1]).toarray()
        solver.advance()
        truth = expm(0.1 * np.linalg.solve(mass, np.transpose(columns))) @ start
        assert solver.vector().array == pytest.approx(truth, abs=1e-8)
        assert solver.summary()["work"]["factorizations"] == (scheme == "sdirk")


def test_a_linear_steady_state_is_one_solve():
    """-u'' + 4 u = 0 with u(0) = 1 and u'(1) = 0."""
    case = {"mesh": {"source": "quad:8x1"}, "boundary": {"tag": "left", "dirichlet": 1}, "method": {"order": 3}}
    summary = solve(case, equation={"reaction": "-4*u"}, time={"scheme": "steady"}).summary
    assert summary["solution"]["min"] == pytest.approx(1 / np.cosh(2), rel=1e-5)
    assert summary["work"] == {"solves": 1, "factorizations": 1, "rejected_steps": 0}


@pytest.mark.parametrize(("row", "column"), [(0, 2), (2, 0), (1, 7), (7, 1), (1, -1)])
def test_an_entry_outside_the_pattern_is_refused(row, column):
    matrix = csr_matrix(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    blocks = Blocks(np.array([[1], [row]]), np.array([[1], [column]]), np.array([[[0.0]], [[5.0]]]))
    with pytest.raises(PatternError):
        add_blocks(matrix, blocks)
    assert (matrix.data == 1).all()


def test_a_matrix_that_is_not_symmetric_cannot_pass_for_its_triangle():
    with pytest.raises(ValueError, match="not symmetric"):
        SymmetricMatrix.from_whole(csr_matrix(np.array([[2.0, 1], [0, 2]])))
