"""Plots and exports of a result with several fields."""

import numpy as np
import pytest
from support import solve
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import pvem
from pvem.cli.main import main
from pvem.output.plots.history import columns_of
from pvem.output.plots.solution import Look, SolutionPlot
from pvem.output.plots.style import sheet_of
from pvem.output.snapshot import Snapshot


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """T = x^2 + 2t and salt = 5 + 3y, which the elements and the scheme hold exactly."""
    folder = tmp_path_factory.mktemp("run")
    case = {
        "mesh": {"source": "voronoi:12"},
        "equation": {"fields": ["T", "salt"], "initial": {"T": "x^2", "salt": "5 + 3*y"}},
        "boundary": [
            {"name": "wall.salt", "field": "T", "dirichlet": "x^2 + 2*t"},
            {"name": "brine", "field": "salt", "dirichlet": "5 + 3*y"},
        ],
        "time": {"end": 0.5, "scheme": "sdirk"},
    }
    solve(case, method__order=2, output__directory=folder, output__probes=[[0.5, 0.25]])
    return folder


def test_each_picture_shows_the_chosen_field(result, tmp_path, capsys):
    line = ["--from", "0", "0", "--to", "1", "1"]
    for name, choice, exact in [("T", [], lambda x: x**2 + 1), ("salt", ["--field", "salt"], lambda x: 5 + 3 * x)]:
        assert main(["plot", "profile", str(result), str(tmp_path / f"{name}.csv"), *line, *choice]) == 0
        table = np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
        assert table[name] == pytest.approx(exact(table["x"]), abs=1e-6)

    snapshot = Snapshot(pvem.read_result(result), -1, "salt")
    with sheet_of(dpi=40) as (axes,):
        SolutionPlot(axes, [snapshot], Look(flux=True)).draw(snapshot)
    assert axes.images[0].get_clim() == pytest.approx((5, 8))
    assert np.allclose(axes.collections[0].V, -3) and axes.figure.axes[1].get_ylabel() == "salt"

    for picture, output in [("solution", "a.png"), ("animation", "a.gif"), ("history", "a.png")]:
        assert main(["plot", picture, str(result), str(tmp_path / output), "--field", "u"]) == 2
        assert "no field 'u'; choose from T, salt" in capsys.readouterr().err
    assert not list(tmp_path.glob("*a.*"))


def test_the_history_is_split_between_the_fields(result):
    saved = pvem.read_result(result)
    first, second = (columns_of(saved.history, saved.fields, name) for name in saved.fields)
    assert len(first) + len(second) == len(saved.history)
    assert (first["probe_0"][-1], second["probe_0"][-1]) == pytest.approx((1.25, 5.75))
    assert first["flow_wall.salt"][-1] == pytest.approx(2) and "flow_brine" in second


@pytest.mark.parametrize("options", [[], ["--full-order"]])
def test_an_export_has_every_field(result, tmp_path, options):
    assert main(["export", str(result), str(tmp_path / "a.pvd"), *options]) == 0
    reader = vtkXMLUnstructuredGridReader(file_name=str(tmp_path / "a" / "state-1.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
    assert vtk_to_numpy(grid.GetPointData().GetScalars()) == pytest.approx(x**2 + 1, abs=1e-6)
    assert vtk_to_numpy(grid.GetPointData().GetArray("salt")) == pytest.approx(5 + 3 * y)
    assert np.allclose(vtk_to_numpy(grid.GetCellData().GetArray("flux_salt")), [0, -3, 0], atol=1e-6)
