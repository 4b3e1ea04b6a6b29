from dataclasses import replace

import numpy as np
import pytest
import shapely

from pvem.mesh.boxes import BoxTree
from pvem.mesh.generators import generate
from pvem.space.locate import NOWHERE, Locator, locate


def graded(source):
    """Nine tenths of each side are squeezed into a thousandth of it."""
    mesh = generate(source)
    return replace(mesh, points=np.interp(mesh.points, [0, 0.9, 1], [0, 1e-3, 1]))


def polygons_of(mesh):
    return shapely.polygons(shapely.linearrings(mesh.points[mesh.connectivity], indices=mesh.side_cells()))


@pytest.mark.parametrize("mesh_of", [lambda: graded("quad:20x20"), lambda: generate("voronoi:150")])
def test_a_point_goes_to_the_first_cell_that_shapely_finds(mesh_of):
    mesh = mesh_of()
    random = np.random.default_rng(0)
    points = np.vstack([random.uniform(-0.1, 1.1, (300, 2)), random.uniform(0, 1e-3, (300, 2)), mesh.points])
    holds = shapely.intersects_xy(polygons_of(mesh), points[:, :1], points[:, 1:])
    expected = np.where(holds, mesh.cell_ids, NOWHERE).min(axis=1)
    assert np.array_equal(locate(mesh, np.arange(mesh.cell_count), points, 1e-12).claims, expected)


def test_a_point_outside_goes_to_the_nearest_cell_in_units_of_its_size():
    mesh = graded("quad:20x20")
    polygons = polygons_of(mesh)
    random = np.random.default_rng(1)
    points = np.column_stack([-(10 ** random.uniform(-6, 0, 300)), 10 ** random.uniform(-5, 0, 300)])
    distances = shapely.distance(polygons, shapely.points(points)[:, None]) / np.sqrt(shapely.area(polygons))
    found = locate(mesh, np.arange(mesh.cell_count), points, 0.5)
    is_near = distances.min(axis=1) <= 0.5
    assert 0 < is_near.sum() < len(points)
    assert np.array_equal(found.claims < NOWHERE, is_near)
    assert distances[is_near, found.cells[is_near]] == pytest.approx(distances[is_near].min(axis=1), abs=5e-4)


def test_a_vertex_is_tried_only_in_its_own_cells_however_graded_the_mesh(monkeypatch):
    mesh = graded("quad:60x60")
    counts = []
    meeting = BoxTree.meeting

    def counting(tree, queries):
        pairs = meeting(tree, queries)
        counts.append(len(pairs[0]))
        return pairs

    monkeypatch.setattr(BoxTree, "meeting", counting)
    found = Locator(mesh, np.arange(mesh.cell_count))(mesh.points, 0.5)
    assert (found.claims < NOWHERE).all()
    assert sum(counts) == len(mesh.connectivity)


def test_no_points_and_no_cells():
    mesh = generate("quad:2x2")
    assert len(locate(mesh, np.arange(4), np.empty((0, 2))).claims) == 0
    assert locate(mesh, np.arange(0), mesh.points[:1]).claims.tolist() == [NOWHERE]
