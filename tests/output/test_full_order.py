"""Saved states between their vertices: sampled, painted, along a line, and as VTK reads their export."""

import numpy as np
import pytest
import shapely
from support import DATA, octagons, solve
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import pvem
from pvem.cli.main import main
from pvem.output.plots.profile import profile_of
from pvem.output.plots.raster import Raster
from pvem.output.snapshot import Snapshot

# The unit square as a C, whose centroid lies outside it, and the square in its mouth.
C_POINTS = [(0, 0), (1, 0), (1, 0.2), (0.2, 0.2), (0.2, 0.8), (1, 0.8), (1, 1), (0.5, 1), (0, 1)]
MESHES = {
    "voronoi": {"source": "voronoi:12"},
    "octagons": octagons(2, 0.4),
    "C": {"points": np.array(C_POINTS), "cells": [np.arange(9), np.array([2, 5, 4, 3])]},
}
POINTS = np.random.default_rng(0).random((300, 2))


def polynomial(points, order):
    x, y = np.moveaxis(points[..., :2], -1, 0)
    return (0.3 + x - 2 * y) ** order + (x + y / 2) ** order


@pytest.fixture(scope="module", params=[(name, order) for name in MESHES for order in (1, 2, 3, 4)], ids=str)
def patch(request, tmp_path_factory):
    """A steady state that the elements hold exactly, and their order."""
    name, order = request.param
    folder = tmp_path_factory.mktemp("patch")
    case = {
        "mesh": MESHES[name],
        "material": [
            {"capacity": "1 + 3*x*y"}
        ],  # the solver's inner unknowns depend on it, and the saved ones must not
        "boundary": [{"dirichlet": "exact"}],
        "equation": {"exact": f"(0.3 + x - 2*y)^{order} + (x + y/2)^{order}"},
        "time": {"scheme": "steady"},
    }
    solve(case, method__order=order, output__directory=folder)
    return pvem.read_result(folder), order


def test_samples_are_exact_inside_cells_on_edges_and_at_vertices(patch):
    saved, order = patch
    mesh = Snapshot(saved, -1).mesh()
    on_edges = 0.3 * mesh.points[mesh.connectivity] + 0.7 * mesh.points[mesh.side_ends()]
    points = np.vstack([POINTS, on_edges, mesh.points])
    assert saved.sample(points) == pytest.approx(polynomial(points, order), abs=1e-8)
    assert np.isnan(saved.sample([[1.01, 0.5], [-3, 7]])).all()


def test_pixels_are_exact(patch):
    saved, order = patch
    snapshot = Snapshot(saved, -1)
    centres = np.dstack(np.meshgrid((np.arange(90) + 0.5) / 90, (np.arange(70) + 0.5) / 70))
    image = Raster(snapshot.mesh(), (0, 1, 0, 1), 90, 70).of_function(snapshot.function())
    assert np.abs(image - polynomial(centres, order)).max() < 1e-8


def exported(saved, folder):
    assert main(["export", str(saved.path), str(folder / "a.pvd"), "--full-order"]) == 0
    reader = vtkXMLUnstructuredGridReader(file_name=str(folder / "a" / f"state-{len(saved.times) - 1}.vtu"))
    reader.Update()
    return reader.GetOutput()


def inside_each_cell(grid):
    """A point of each cell, and the value that VTK's own shape functions give there."""
    values = vtk_to_numpy(grid.GetPointData().GetScalars())
    rows = []
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        point = [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.17, 0.46, 0], point, weights)
        rows.append([*point[:2], values[[cell.GetPointId(node) for node in range(len(weights))]] @ weights])
    return np.array(rows)[:, :2], np.array(rows)[:, 2]


def test_vtk_interpolates_the_export_exactly(patch, tmp_path):
    saved, order = patch
    grid = exported(saved, tmp_path)
    nodes = vtk_to_numpy(grid.GetPoints().GetData())
    assert len(np.unique(nodes.round(9), axis=0)) == len(nodes)
    assert vtk_to_numpy(grid.GetPointData().GetScalars()) == pytest.approx(polynomial(nodes, order), abs=1e-8)
    if order > 1:
        points, values = inside_each_cell(grid)
        assert values == pytest.approx(polynomial(points, order), abs=1e-8)
        polygons = np.array([*map(shapely.Polygon, np.split(saved.points[saved.connectivity], saved.offsets[1:-1]))])
        cells = vtk_to_numpy(grid.GetCellData().GetArray("cell"))
        assert shapely.contains_xy(polygons[cells], points).all()
        sizes = vtkCellSizeFilter(input_data=grid)
        sizes.Update()
        areas = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Area"))
        assert np.bincount(cells, areas) == pytest.approx(shapely.area(polygons))


@pytest.mark.parametrize("changes", [{"mesh.axisymmetric": True}, {"method.lumping": "floor", "method.order": 2}])
def test_each_saved_state_samples_as_the_solver_did(tmp_path, changes):
    keys = {"mesh.source": "voronoi:12", "method.order": 3, "time.scheme": "rkl2", "time.end": 0.02}
    keys |= {"output.every": 0.01, "output.directory": tmp_path, "output.probes": POINTS[:20].tolist()}
    history = pvem.solve("manufactured", overrides=keys | changes).history
    for state in range(3):
        probes = [history[f"probe_{index}"][state] for index in range(20)]
        assert pvem.read_result(tmp_path).sample(POINTS[:20], state) == pytest.approx(probes, abs=1e-11)


def test_a_series_without_the_full_order_is_read_at_its_vertices(tmp_path):
    saved = pvem.read_result(DATA / "results-v1")
    assert saved.summary["order"] == 2
    assert saved.sample(saved.points) == pytest.approx(saved.solution(), abs=1e-12)
    ends = saved.connectivity[:2]
    assert saved.sample(saved.points[ends].mean(axis=0)) == pytest.approx(saved.solution()[ends].mean())
    assert saved.sample(saved.summary["case"]["output"]["probes"]) == pytest.approx(saved.summary["probes"], rel=0.05)
    assert exported(saved, tmp_path).GetNumberOfCells() == 12


@pytest.fixture(scope="module", params=[1, 2])
def wall(request, tmp_path_factory):
    """A unit flux through a contact at x = 0.5, where u jumps by 1, and through a film that adds another 1."""
    folder = tmp_path_factory.mktemp("wall")
    shapes = [{"rectangle": [0, 1, 0, 1]}, {"rectangle": [0.5, 1, 0, 1], "tag": "b"}]
    shapes += [{"rectangle": [0.8, 0.8001, 0, 1], "tag": "film"}, {"rectangle": [0, 1, 0.61, 0.6101], "hole": True}]
    case = {
        "mesh": {"source": "voronoi:30", "shape": shapes},
        "material": [{"name": "a"}, {"name": "b", "tag": "b"}, {"tag": "film", "conductivity": 1e-4}],
        "contact": [{"between": ["a", "b"], "conductance": 1}],
        "boundary": [{"tag": "left", "dirichlet": 0}, {"tag": "right", "flux": 1}],
        "time": {"scheme": "steady"},
    }
    solve(case, method__order=request.param, output__directory=folder)
    return Snapshot(pvem.read_result(folder), -1)


def through_wall(x):
    return np.interp(x, [0, 0.8, 0.8001, 1], [0, 0.8, 1.8, 1.9999]) + (x > 0.5)


@pytest.mark.parametrize(
    ("start", "end"), [((0, 0.3), (1, 0.3)), ((0, 0), (1, 0)), ((1, 1), (0, 1)), ((0, 1), (1, 1)), ((0.1, 0), (1, 0.5))]
)
def test_a_profile_has_both_sides_of_a_contact_and_of_a_film(wall, start, end):
    profile = profile_of(wall, np.array(start, float), np.array(end, float), 5)
    x = profile.points[:, 0].copy()
    on_contact = np.flatnonzero(np.abs(x - 0.5) < 1e-9)
    assert len(on_contact) == 2 and (np.diff(profile.distances) > 0).sum() == len(x) - 2
    x[on_contact] += np.sign(end[0] - start[0]) * np.array([-1e-9, 1e-9])
    assert profile.values == pytest.approx(through_wall(x), abs=1e-6)
    assert {0.8, 0.8001} <= set(x.round(9))


@pytest.mark.parametrize(("start", "end", "value"), [(0, 1, 0.5), (1, 0, 1.5)])
def test_a_profile_along_a_contact_keeps_to_its_left_and_finds_a_slit(wall, start, end, value):
    profile = profile_of(wall, np.array([0.5, start]), np.array([0.5, end]), 40)
    is_outside = np.isnan(profile.values)
    assert profile.points[is_outside, 1] == pytest.approx([0.61005])
    assert profile.values[~is_outside] == pytest.approx(value, abs=1e-6)


def test_pixels_and_the_export_keep_the_jump(wall, tmp_path):
    image = Raster(wall.mesh(), (0, 1, 0, 1), 100, 40).of_function(wall.function())
    assert np.abs(image - through_wall((np.arange(100) + 0.5) / 100)).max() < 1e-6
    grid = exported(wall.result, tmp_path)
    x = vtk_to_numpy(grid.GetPoints().GetData())[:, 0]
    values = vtk_to_numpy(grid.GetPointData().GetScalars())[np.abs(x - 0.5) < 1e-9]
    assert np.sort(values) == pytest.approx(np.repeat([0.5, 1.5], len(values) // 2), abs=1e-6)
