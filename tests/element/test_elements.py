import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from pvem.element.base import dimension
from pvem.element.eigenvalues import largest_eigenvalue
from pvem.element.geometry import Polygons
from pvem.element.higher import HigherElements
from pvem.element.linear import LinearElements
from pvem.element.quadrature import convex_rule, polygon_rule, three_point_rule

PENTAGON = [(0, 0), (3, 0), (3, 2), (1.5, 4), (0, 4)]
DART = [(0, 0), (1, 0.9), (2, 0), (1, 1)]
COMB = [(0, 0), (2.5, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
HANGING = [(0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (3, 1), (1.5, 1)]
ONE, ZERO = np.ones((1, 1)), np.zeros((1, 1))


@st.composite
def stars(draw):
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    size = draw(st.integers(4, 12))
    angles = (np.arange(size) + 0.8 * random.random(size)) * 2 * np.pi / size
    points = random.uniform(0.3, 1, (size, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return points * [1, draw(st.sampled_from([1, 0.05]))]


SHAPES = st.one_of(st.sampled_from([PENTAGON, DART, COMB, HANGING, [(0, 0), (1, 0), (0, 1)]]), stars())


def elements(vertices, order=1, lumping="conservative", delta=0.25):
    polygons = Polygons(np.array([vertices], float))
    built = LinearElements(polygons) if order == 1 else HigherElements(polygons, order)
    built.set_mass(ONE, lumping, delta)
    return built


def integral(vertices, i, j):
    """Of x^i y^j, by Green's theorem on the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    start, step = vertices[:, None], (np.roll(vertices, -1, 0) - vertices)[:, None]
    x, y = np.moveaxis(start + (nodes[:, None] + 1) / 2 * step, -1, 0)
    return np.sum(x ** (i + 1) * y**j / (i + 1) * step[..., 1] * weights / 2)


def unknowns_of(element, i, j):
    x, y = np.moveaxis(element.nodes(), -1, 0)
    return element.interpolate(x**i * y**j, element.rule.x**i * element.rule.y**j)[0]


def test_reference_pentagon():
    element = elements(PENTAGON)
    assert element.lumped_mass[0] == pytest.approx(
        [2.6714285714, 2.2428571429, 1.6714285714, 1.6714285714, 2.2428571429]
    )
    row = [0.6687074830, -0.0863945578, -0.4146258503, -0.3312925170, 0.1636054422]
    assert element.stiffness(ONE, ZERO, ONE, 0.5)[0, 0] == pytest.approx(row)


def test_reference_dart():
    assert elements(DART).consistent_mass()[0].sum(axis=0) == pytest.approx([0.025, -0.4 / 3, 0.025, 0.55 / 3])
    assert elements(DART).lumped_mass[0] == pytest.approx([0.025, 0.00625, 0.025, 0.04375])
    assert elements(DART, lumping="floor").lumped_mass[0] == pytest.approx([0.025, 0.00625, 0.025, 0.55 / 3])


@given(SHAPES, st.integers(1, 5))
def test_quadrature_is_exact_and_stays_inside(vertices, count):
    polygons = Polygons(np.array([vertices], float))
    rules = [(polygon_rule(polygons, count), 2 * count - 1)]
    if polygons.convex()[0]:
        rules += [(three_point_rule(polygons), 2), (convex_rule(polygons, count), 2 * count - 2)]
    for (x, y, weights), degree in rules:
        assert Path(polygons.vertices[0]).contains_points(np.column_stack([x[0], y[0]])).all()
        for i in range(degree + 1):
            exact = integral(polygons.vertices[0], i, degree - i)
            assert np.sum(weights * x**i * y ** (degree - i)) == pytest.approx(exact, rel=1e-10, abs=1e-10)
    assert Path(vertices).contains_point(polygons.inner_points()[0])


@given(SHAPES, st.integers(1, 4))
def test_forms_are_exact_on_polynomials(vertices, order):
    element = elements(vertices, order)
    local, (xx, xy, yy) = element.polygons.vertices[0], (3.0, 1.0, 2.0)
    stiffness, mass = element.stiffness(xx * ONE, xy * ONE, yy * ONE, 0.5)[0], element.consistent_mass()[0]
    u, v = unknowns_of(element, order, 0), unknowns_of(element, order - 1, 1)
    energy = order * xy * integral(local, 2 * order - 2, 0)
    energy += order * (order - 1) * xx * integral(local, 2 * order - 3, 1) if order > 1 else 0
    assert u @ stiffness @ v == pytest.approx(energy, rel=1e-7, abs=1e-8)
    assert u @ mass @ v == pytest.approx(integral(local, 2 * order - 1, 1), rel=1e-8, abs=1e-10)
    assert abs(stiffness @ unknowns_of(element, 0, 0)).max() < 1e-11 * abs(stiffness).max()
    assert np.linalg.eigvalsh(stiffness)[1] > 0 and np.linalg.eigvalsh(mass)[0] > 0


@given(SHAPES, st.integers(1, 4))
def test_the_diagonal_mass_is_positive_and_exact_against_low_degrees(vertices, order):
    element = elements(vertices, order)
    weights, area = element.lumped_mass[0], element.polygons.area[0]
    assert weights.min() >= (0.25 * area / len(weights) * (1 - 1e-12) if order == 1 else 1e-300)
    assert weights @ unknowns_of(element, 0, 0) ** 2 == pytest.approx(area)
    if order > 1:
        assert len(weights) == len(vertices) * order + dimension(order - 2)
        exact = element.integrals(element.rule.x ** (order - 2), element.l2_projector)[0]
        assert weights * unknowns_of(element, order - 2, 0) == pytest.approx(exact, abs=1e-9 * abs(exact).max())


@pytest.mark.parametrize("order", [1, 3])
def test_map_coordinates_cost_no_digits(order):
    near, far = (elements(np.add(PENTAGON, shift), order) for shift in (0, 2.0**30))
    assert far.stiffness(ONE, ZERO, ONE, 0.5) == pytest.approx(near.stiffness(ONE, ZERO, ONE, 0.5), abs=1e-13)


def test_the_largest_eigenvalue_of_any_cell():
    random = np.random.default_rng(1)
    factors, mass = random.normal(size=(500, 6, 6)), random.uniform(0.1, 1, (500, 6))
    stiffness = factors @ factors.transpose(0, 2, 1)
    truth = max(scipy.linalg.eigvalsh(k, np.diag(m))[-1] for k, m in zip(stiffness, mass))
    assert truth <= largest_eigenvalue(stiffness, mass, 0.0) <= truth * (1 + 1e-10)
    assert largest_eigenvalue(stiffness, mass, 2 * truth) == 2 * truth
