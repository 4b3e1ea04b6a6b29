"""`Solver.rhs` and `Solver.jacobian`, as another integrator uses them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csr_matrix

import pvem

# Linear in space, so the elements are exact but for the interpolation of the reaction.
CASE = {
    "mesh": {"source": "voronoi:10"},
    "material": {"conductivity": "(1 + u/9)/20"},
    "boundary": [{"flux": "exact_flux"}, {"tag": "left", "dirichlet": "exact"}],
    "equation": {"exact": "cos(2*t) * (1 + x + y)", "reaction": "-u^3/9"},
    "time": {"end": 0.5, "dt": 0.005},
}


def dense(matrix):
    return csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize()).toarray()


@pytest.mark.parametrize(("scheme", "lumped"), [("ssprk104", True), ("sdirk", False)])
def test_scipy_steps_the_same_equation(scheme, lumped):
    with pvem.Solver(CASE, overrides={"time.scheme": scheme}) as solver:
        inverse_mass = np.linalg.inv(dense(solver.mass(lumped)))
        vector = solver.vector()

        def rate(time, u):
            vector.array[:] = u
            return inverse_mass @ solver.rhs(time, vector, lumped).array

        theirs = solve_ivp(rate, (0, 0.5), vector.array.copy(), "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
        assert solver.time == 0
        solver.advance()
        assert solver.vector().array == pytest.approx(theirs, abs=1e-7)


def test_the_jacobian_is_that_of_the_rhs():
    with pvem.Solver(CASE, overrides={"method.order": 2}) as solver:
        u = solver.vector()
        direction = np.random.default_rng(0).normal(size=u.size)
        jacobian = dense(solver.jacobian(0.3, u))
        u.array[:] += 1e-6 * direction
        ahead = solver.rhs(0.3, u).array.copy()
        u.array[:] -= 2e-6 * direction
        assert jacobian @ direction == pytest.approx((ahead - solver.rhs(0.3, u).array) / 2e-6, abs=1e-7)
        assert not np.allclose(jacobian, jacobian.T)


@pytest.mark.parametrize("method", ["rhs", "jacobian"])
def test_what_they_cannot_take_is_refused(method):
    with pvem.Solver(CASE) as solver:
        call = getattr(solver, method)
        with pytest.raises(pvem.InputError, match="is not a time"):
            call(solver.vector(), 0)
        with pytest.raises(pvem.InputError, match=r"not laid out like solver\.vector"):
            call(0, np.zeros(3))
        solver.reset({"material.0.capacity": "2 + u/9"})
        with pytest.raises(pvem.InputError, match="latent heat or a capacity in u"):
            call(0, solver.vector())
