"""pvem.Solver and pvem.element_matrices."""

import numpy as np
import pytest
import scipy.linalg
from support import figures, solve

import pvem

WALL = {
    "parameters": {"h": 5, "hot": 2, "k": 1, "q": 0, "width": 1, "start": 0, "split": 0.5},
    "mesh": {"source": "quad:8x6", "box": [0, "width", 0, 1]},
    "material": [{"conductivity": "k"}, {"where": "x > split", "conductivity": 3}],
    "boundary": [{"tag": "left", "dirichlet": "hot"}, {"tag": "right", "robin": {"coefficient": "h", "ambient": 1}}],
    "equation": {"source": "q*(x + sin(x - t))", "initial": "start*y"},
    "time": {"end": 0.1},
    "output": {"probes": [[0.3, 0.3]]},
}


def dense(matrix):
    return matrix.convert("dense").getDenseArray().copy()


@pytest.mark.parametrize("scheme", ["ssprk104", "rkl2", "sdirk"])
def test_advancing_in_pieces_lands_on_each_time(scheme):
    overrides = {
        "time.scheme": scheme,
        "method.order": 2,
        "equation.exact": "(1 + t)^2 * (x^2 + y)",
        "output.every": 0.3,
    }
    with pvem.Solver("manufactured", overrides=overrides | {"mesh.source": "voronoi:12"}) as solver:
        for time in (0, 0.05, 0.1 * 3, 0.3, 0.71):
            solver.advance(time)
            assert solver.time == pytest.approx(time, rel=1e-15)
            assert solver.sample([[0.2, 0.7], [1, 1]]) == pytest.approx((1 + time) ** 2 * np.array([0.74, 2]), rel=2e-3)
        solver.advance()
        assert list(solver.result().history["time"]) == [0, 0.3, 0.6, 0.9, 1]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_sampling_is_exact_for_polynomials_of_the_order(order):
    points = np.random.default_rng(order).random((3000, 2))
    points[:50, 0] = 1
    with pvem.Solver("patch", overrides={"method.order": order, "equation.exact": f"(1 + x - 2*y)^{order}"}) as solver:
        solver.advance()
        assert solver.sample(points) == pytest.approx((1 + points @ [1, -2]) ** order, abs=1e-10)
        assert solver.sample(solver.result().points) == pytest.approx(solver.result().values, abs=1e-12)
        assert solver.sample([]).shape == (0,)


@pytest.mark.parametrize(("scheme", "order"), [("steady", 1), ("ssprk3", 1), ("sdirk", 2)])
def test_a_reset_gives_what_a_new_solve_gives(scheme, order):
    overrides = {"time.scheme": scheme, "method.order": order, "time.tolerance": 1e-3}
    with pvem.Solver(WALL, overrides=overrides) as solver:
        solver.advance()
        for name, value in {"hot": 7, "h": 50, "q": 2, "start": 1, "k": 0.2, "split": 0.25, "width": 2}.items():
            solver.reset(**{name: value})
            assert solver.time == 0
            solver.advance()
            overrides[f"parameters.{name}"] = value
            fresh = pvem.solve(WALL, overrides=overrides)
            found = solver.summary() | {"work": fresh.summary["work"]}  # a reset may keep the factors
            assert figures(found) == pytest.approx(figures(fresh.summary), rel=1e-9, abs=1e-11), name
        solver.reset({"boundary.0": {"tag": "top", "dirichlet": 0}, "mesh.source": "quad:3x3"}, h=0)
        assert solver.summary()["cells"] == 9


def test_a_reset_computes_only_what_has_changed(monkeypatch):
    from pvem.space.cells import Cells

    with pvem.Solver(WALL, overrides={"time.scheme": "steady"}) as solver:
        solver.advance()
        monkeypatch.setattr(Cells, "batches", None)
        monkeypatch.setattr("pvem.linalg.linear_solver.to_petsc", None)
        solver.reset(hot=1)
        solver.advance()
        assert solver.result().values == pytest.approx(1)


def test_a_refused_call_leaves_the_solver_as_it_was():
    with pvem.Solver(WALL) as solver:
        solver.advance(0.05)
        before = solver.result().values
        for call, message in [
            (lambda: solver.reset(hh=1), "did you mean 'h'"),
            (lambda: solver.reset(k=-1), "is not positive"),
            (lambda: solver.advance(0.01), "lies before the present"),
            (lambda: solver.advance(1), "past time.end"),
            (lambda: solver.advance("soon"), "is not a time"),
            (lambda: solver.sample([[2, 2]]), r"\[2, 2\] is outside the mesh"),
            (lambda: solver.sample([1, 2, 3]), r"shape \(n, 2\)"),
            (lambda: solver.set_values(np.zeros(5)), "each of the mesh's 63 vertices"),
            (lambda: solver.set_values(before * np.nan), "not finite"),
        ]:
            with pytest.raises(pvem.InputError, match=message):
                call()
        assert solver.time == 0.05 and np.array_equal(solver.result().values, before)
    with pytest.raises(pvem.InputError, match="closed"):
        solver.advance()


def test_a_failed_run_can_be_reset():
    with pvem.Solver(WALL, overrides={"equation.reaction": "q*u^2", "parameters.q": 1e4}) as solver:
        with pytest.raises(pvem.RunError, match="blow up"):
            solver.advance()
        with pytest.raises(pvem.InputError, match="reset"):
            solver.result()
        solver.reset(q=0)
        solver.advance()
        assert solver.time == 0.1


@pytest.mark.parametrize("scheme", ["ssprk3", "sdirk"])
def test_set_values_acts_as_an_initial_state(scheme):
    expected = solve(WALL, time__scheme=scheme, time__dt=5e-4, equation__initial="k*sin(5*y)").values
    with pvem.Solver(WALL, overrides={"time.scheme": scheme, "time.dt": 5e-4}) as solver:
        vector = solver.vector()
        vector.array[:] = np.sin(5 * solver.rows().points[:, 1])
        for values in ("k*sin(5*y)", lambda x, y: np.sin(5 * y), np.sin(5 * solver.result().points[:, 1]), vector):
            solver.reset()
            solver.set_values(values)
            solver.advance()
            assert solver.result().values == pytest.approx(expected, abs=1e-12)


def test_vertex_values_are_refused_above_order_one():
    with pvem.Solver(WALL, overrides={"method.order": 3}) as solver:
        with pytest.raises(pvem.InputError, match="order 1 only"):
            solver.set_values(solver.result().values)
        solver.set_values("2 + x^3 - x*y")
        assert solver.sample([[0.31, 0.47]]) == pytest.approx(2 + 0.31**3 - 0.31 * 0.47)


def test_a_solver_that_is_left_on_its_way_can_be_restarted(tmp_path):
    overrides = {"time.scheme": "ssprk3", "output.every": 0.025, "output.directory": tmp_path}
    with pvem.Solver(WALL, overrides=overrides) as solver:
        solver.advance(0.05)
    with pvem.Solver(WALL, overrides=overrides, restart=True) as solver:
        assert solver.time == 0.05
        solver.advance()
        with pytest.raises(pvem.InputError, match="already holds results"):
            solver.reset(h=1)
    whole = solve(WALL, time__scheme="ssprk3", output__every=0.025)
    assert pvem.read_result(tmp_path).solution() == pytest.approx(whole.values, abs=1e-13)


@pytest.mark.parametrize(("order", "accuracy"), [(1, 0.08), (3, 1e-4)])
@pytest.mark.parametrize("lumped", [True, False])
def test_the_matrices_have_the_eigenpairs_of_the_square(order, accuracy, lumped):
    with pvem.Solver("iso", overrides={"mesh.source": "voronoi:80", "method.order": order}) as solver:
        stiffness, mass, rows = solver.stiffness(), solver.mass(lumped), solver.rows()
        points = solver.result().points
    values, vectors = scipy.linalg.eigh(dense(stiffness), dense(mass), subset_by_index=[0, 2])
    assert values == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=accuracy)
    on_outline = rows.cells < 0
    shape = np.sin(np.pi * rows.points[on_outline]).prod(axis=1)
    assert abs(vectors[on_outline, 0]) == pytest.approx(2 * shape, abs=30 * accuracy)
    assert np.array_equal(points[rows.vertices[rows.vertices >= 0]], rows.points[rows.vertices >= 0])
    assert np.array_equal(np.bincount(rows.cells + 1, minlength=81)[1:], np.full(80, order * (order - 1) // 2))


def test_the_element_on_a_triangle_is_the_linear_finite_element():
    element = pvem.element_matrices([[0, 0], [2, 0], [0, 1]], capacity=3)
    assert element.stiffness == pytest.approx(np.array([[5, -1, -4], [-1, 1, 0], [-4, 0, 4]]) / 4)
    assert element.mass == pytest.approx((1 + np.eye(3)) / 4)
    assert element.lumped_mass == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_projectors_reproduce_the_scaled_monomials(order):
    element = pvem.element_matrices([(0, 0), (3, 0), (3, 2), (1.5, 1.7), (0, 4)], order, conductivity=[[2, 1], [1, 3]])
    dofs = element.polynomial_dofs
    assert element.diameter == 5
    assert dofs[: 5 * order, 1:3] == pytest.approx((element.nodes - element.centroid) / 5)
    for projector in (element.energy_projector, element.l2_projector):
        assert projector @ dofs == pytest.approx(np.eye(dofs.shape[1]), abs=1e-9)
    assert (element.gradient_projector @ dofs)[:, 0, 1:3] == pytest.approx(np.eye(2) / 5, abs=1e-11)
    area = dofs[:, 0] @ element.mass @ dofs[:, 0]
    assert (dofs.T @ element.stiffness @ dofs)[1:3, 1:3] == pytest.approx(area / 25 * np.array([[2, 1], [1, 3]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vertices": [[0, 0], [0, 1], [1, 0]]}, "counter-clockwise"),
        ({"vertices": [[0, 0], [2, 1], [2, 0], [0, 2]]}, "cross|itself"),
        ({"vertices": [0, 1, 2]}, r"shape \(n, 2\)"),
        ({"order": 5}, "order"),
        ({"conductivity": [[1, 2], [2, 1]]}, "positive definite"),
        ({"capacity": 0}, "capacity must be a number above 0"),
    ],
)
def test_a_bad_element_is_refused(arguments, message):
    with pytest.raises(pvem.InputError, match=message):
        pvem.element_matrices(**{"vertices": [[0, 0], [1, 0], [0, 1]]} | arguments)
