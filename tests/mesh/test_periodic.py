"""Making opposite sides match, checked on the coordinates alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvem.base.errors import InputError
from pvem.case.schema import ShapeSection
from pvem.mesh.generators import generate
from pvem.mesh.load import from_arrays
from pvem.mesh.measures import areas_and_perimeters, side_lengths
from pvem.mesh.periodic import match_sides
from pvem.mesh.topology import twins


def assert_joined(mesh, images, periods):
    """Each joined side is its partner, reversed and shifted by one period. Return the joined length."""
    pairs = images.joined_sides(mesh)
    starts = mesh.points[mesh.connectivity[pairs]]
    ends = mesh.points[mesh.side_ends()[pairs]]
    for shifts in (ends[:, 1] - starts[:, 0], starts[:, 1] - ends[:, 0]):
        assert (np.abs(shifts[:, None] - np.array(periods)).max(axis=2).min(axis=1) < 1e-14).all()
    assert len(np.unique(pairs)) == pairs.size
    assert (twins(mesh)[pairs] < 0).all()
    return side_lengths(mesh)[pairs[:, 0]].sum()


@given(st.integers(1, 80), st.integers(0, 1000), st.integers(0, 3))
def test_voronoi_cells_become_a_torus(cells, seed, smoothing):
    before = generate(f"voronoi:{cells}", box=(-1, 2, 5, 6), seed=seed, smoothing=smoothing)
    mesh, images = match_sides(before, "xy")
    assert assert_joined(mesh, images, [[3, 0], [0, 1]]) == pytest.approx(4)
    assert areas_and_perimeters(mesh)[0] == pytest.approx(areas_and_perimeters(before)[0], rel=2e-3)
    assert len(np.unique(images.names(mesh.vertex_ids))) - len(mesh.connectivity) // 2 + cells == 0  # Euler
    assert np.bincount(mesh.side_labels, side_lengths(mesh))[1:] == pytest.approx([1, 1, 3, 3])


def test_sides_that_match_to_six_digits_gain_no_vertex():
    grid = generate("distorted:7x9")
    noise = np.random.default_rng(0).uniform(-3e-7, 3e-7, grid.points.shape)
    mesh, images = match_sides(replace(grid, points=grid.points + noise), "xy")
    assert len(mesh.points) == len(grid.points)
    assert assert_joined(mesh, images, np.diag(np.ptp(mesh.points, axis=0))) == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("source", ["voronoi:150", "quad:11x11"])
def test_holes_may_cross_the_sides(source):
    holes = [ShapeSection(circle=(x + 0.1, 0.4, 0.26), hole=True) for x in (0, 1)]
    cut = generate(source, shape=[ShapeSection(rectangle=(0, 1, 0, 1)), *holes])
    assert assert_joined(*match_sides(cut, "x"), [[1, 0]]) == pytest.approx(1 - 2 * 0.24)


def test_the_far_side_of_a_thin_film_is_not_joined():
    points = [[x, y] for x in (0, 1e-8, 1) for y in (0, 1)]
    mesh, images = match_sides(from_arrays(points, [[0, 2, 3, 1], [2, 4, 5, 3]]), "x")
    assert assert_joined(mesh, images, [[1, 0]]) == 1


@pytest.mark.parametrize(
    ("corners", "message"),
    [
        ([[0, 0], [2, 0], [2, 1], [0, 1.5]], "different lengths, 1.5 and 1: only the left one covers 1 < y < 1.5"),
        ([[0, 0], [2, -1], [2, 1], [0, 2]], "do not face each other: only the right one covers -1 < y < 0"),
        ([[0, 0], [2, 0.5], [0, 1]], "no edge on its right side, x = 2"),
    ],
)
def test_sides_that_cannot_be_joined_are_refused(corners, message):
    with pytest.raises(InputError, match=message):
        match_sides(from_arrays(corners, [list(range(len(corners)))]), "x")


def test_a_cell_cannot_gain_too_many_vertices():
    rows = 1100
    points = [[x, y] for y in range(rows + 1) for x in (0, 1)] + [[2, 0], [2, rows]]
    cells = [[2 * y, 2 * y + 1, 2 * y + 3, 2 * y + 2] for y in range(rows)]
    fan = [[2 * y + 1, 2 * rows + 2, 2 * y + 3] for y in range(rows)] + [[2 * rows + 2, 2 * rows + 3, 2 * rows + 1]]
    with pytest.raises(InputError, match="1,102 vertices"):
        match_sides(from_arrays(points, cells + fan), "x")
