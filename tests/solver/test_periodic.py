"""Periodic sides, against exact solutions that cross them."""

import numpy as np
import pytest
from support import as_arrays, rates, solve

import pvem
from pvem.mesh.generators import generate
from pvem.mesh.native import write_native

WAVE = "sin(2*pi*(x + y) + 0.7)"  # neither it nor its flux vanishes on any side


def torus(source="voronoi:60", **sections):
    return {"mesh": {"source": source, "periodic": ["x", "y"]}, "time": {"end": 0.01}} | sections


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_each_order_has_its_rates_across_the_sides(order):
    case = torus(equation={"exact": WAVE, "reaction": "-u"}, time={"scheme": "steady"}, method={"order": order})
    summaries = [solve(case, mesh__source=f"voronoi:{cells}").summary for cells in (100, 400)]
    assert rates(summaries, "l2")[0] > order + 0.75
    assert rates(summaries, "h1")[0] > order - 0.15


@pytest.mark.parametrize("scheme", ["euler", "ssprk3", "ssprk54", "ssprk104", "rkl2", "implicit-euler", "sdirk"])
def test_every_scheme_damps_a_wave_and_keeps_the_heat(scheme):
    case = torus(equation={"exact": f"2 + exp(-8*pi^2*t) * {WAVE}"}, method={"order": 3})
    result = solve(case, time__scheme=scheme)
    assert result.summary["errors"]["l2"] < 1e-2  # with insulated sides it is 0.3
    assert result.summary["solution"]["heat"] == pytest.approx(result.history["heat"][0], rel=1e-12)


@pytest.mark.parametrize("source", ["quad:12x1", "q8:12x2", "distorted:12x3"])
def test_a_strip_may_be_one_cell_wide(source):
    case = torus(source, equation={"exact": "exp(-4*pi^2*t) * sin(2*pi*x + 1)"}, method={"order": 4})
    assert solve(case).summary["errors"]["l2_relative"] < 1e-3


@pytest.mark.parametrize("source", ["voronoi:30", "quad:4x1"])
def test_refinement_on_one_side_goes_on_across_it(source):
    case = torus(source, equation={"exact": WAVE, "reaction": "-u"}, time={"scheme": "steady"}, method={"order": 3})
    assert solve(case, mesh__size="0.03 + 0.4*hypot(x, y - 0.3)").summary["errors"]["l2_relative"] < 0.01


def test_files_and_arrays_give_the_generators_answer_and_keep_both_images(tmp_path):
    case = torus(equation={"initial": "x * y"})
    expected = solve(case, output__directory=tmp_path / "out")
    write_native(generate("voronoi:60"), tmp_path / "mesh.h5")
    for mesh in ({"source": tmp_path / "mesh.h5"}, as_arrays(generate("voronoi:60"))):
        found = solve(case | {"mesh": mesh | {"periodic": ["y", "x"]}})
        assert found.values == pytest.approx(expected.values, abs=1e-12)
    y = np.linspace(0, 1, 17)
    left, right = (pvem.read_result(tmp_path / "out").sample(np.column_stack([0 * y + x, y])) for x in (0, 1))
    assert left == pytest.approx(right, abs=1e-14)
    assert np.ptp(left) > 0.1


def test_values_that_differ_between_images_are_averaged():
    with pvem.Solver(torus("quad:4x4", equation={"initial": "x"})) as solver:
        x, y = solver.result().points.T
        assert solver.result().values == pytest.approx(np.where(x % 1 == 0, 0.5, x))
        solver.set_values(y)
        assert solver.result().values == pytest.approx(np.where(y % 1 == 0, 0.5, y))
        rows = solver.rows()
        assert len(rows.points) == 16
        assert rows.points.max() == 0.75
        assert np.array_equal(solver.result().points[rows.vertices], rows.points)


def test_a_dirichlet_value_is_taken_at_the_left_image_and_both_images_count_as_vertices():
    case = torus("quad:4x4", boundary=[{"tag": "bottom", "dirichlet": "1 + x"}])
    result = solve(case, mesh__periodic=["x"])
    x, y = result.points.T
    assert result.values[y == 0] == pytest.approx(1 + x[y == 0] % 1)
    assert (result.summary["vertices"], result.summary["dofs"]) == (25, 20)


@pytest.mark.parametrize(
    ("contact", "contacts"),
    [({"between": ["a", "b"]}, 2), ({"tag": ["a", "b"]}, 2), ({"where": "x == 0"}, 1), ({"where": "x == 1"}, 1)],
)
def test_a_contact_may_lie_on_a_joined_side(contact, contacts):
    """Heat goes both ways round a ring, from a hot line to a cold one. Each contact adds a resistance of 1."""
    grid = generate("quad:4x2")
    x = grid.points[:, 0]
    lines = {name: np.flatnonzero(x == at)[[[0, 1], [1, 2]]] for name, at in (("cold", 0.25), ("hot", 0.75))}
    lines |= {name: np.flatnonzero(x == at)[[[0, 1], [1, 2]]] for name, at in (("a", 0), ("b", 1))}
    lines["a"] = np.concatenate([lines["a"], np.flatnonzero(x == 0.5)[[[0, 1], [1, 2]]]])
    case = {
        "mesh": as_arrays(grid) | {"edge_tags": lines, "periodic": ["x", "y"]},
        "material": [{"name": "a"}, {"name": "b", "where": "x > 0.5"}],
        "boundary": [{"tag": "cold", "dirichlet": 0}, {"name": "hot", "tag": "hot", "dirichlet": 1}],
        "contact": [contact | {"conductance": 1}],
        "time": {"scheme": "steady"},
    }
    assert solve(case).summary["boundary_flows"]["hot"] == pytest.approx(1 / 1.5 + 1 / (contacts - 0.5))


def test_a_layer_goes_on_across_the_side_and_so_does_its_contact():
    shapes = [{"rectangle": [0, 1, 0, 1]}, {"rectangle": [0, 1, 0.3, 0.6], "tag": "layer"}]
    case = {
        "mesh": {"source": "voronoi:50", "shape": shapes, "periodic": ["x"]},
        "boundary": [{"tag": "bottom", "dirichlet": 0}, {"name": "top", "tag": "top", "dirichlet": 1}],
        "contact": [{"tag": "layer", "conductance": 4}],
        "output": {"probes": [[0, 0.4], [1, 0.4]]},
        "time": {"scheme": "steady"},
    }
    assert solve(case).summary["boundary_flows"]["top"] == pytest.approx(1 / (1 + 2 / 4))
    left, right = solve(case, equation__source="sin(2*pi*x)").summary["probes"]
    assert left == pytest.approx(right, abs=1e-14)


def test_coupled_fields_cross_the_sides_and_only_one_has_a_contact_there():
    equation = {"fields": ["u", "v"], "reaction": {"u": "v - 2*u", "v": "-v"}, "exact": {"v": WAVE}}
    case = torus(equation=equation, method={"order": 3}, time={"scheme": "steady"})
    joined = solve(case, output__probes=[[0, 0.3], [1, 0.3]]).summary["fields"]
    contact = [{"field": "u", "where": "x == 0", "conductance": 0.1}]
    cut = solve(case, output__probes=[[0, 0.3], [1, 0.3]], contact=contact).summary["fields"]
    exact = np.sin(0.6 * np.pi + 0.7)
    assert joined["u"]["probes"] == pytest.approx([exact / (2 + 8 * np.pi**2)] * 2, rel=5e-3)
    assert cut["v"]["probes"] == pytest.approx([exact] * 2, rel=5e-3)
    assert abs(np.diff(cut["u"]["probes"])) > 1e-3


def test_an_entry_without_a_selector_takes_the_sides_that_are_left(capsys):
    case = torus(boundary=[{"flux": 3}], time={"end": 0.5})
    summary = solve(case, mesh__periodic=["x"]).summary
    assert (summary["solution"]["heat"], summary["boundary_length"]) == pytest.approx((3, 2))
    assert "warning" not in capsys.readouterr().err
    solve(case, mesh__periodic=["x"], boundary=[{"where": "y < 0.5", "flux": 3}])
    assert "boundary[0] has no effect on the sides that mesh.periodic joins" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"boundary": [{"tag": ["top", "left"], "flux": 1}], "mesh__periodic": "x"}, "tag 'left' selects only sides"),
        ({"boundary": [{"where": "x == 1", "flux": 1}]}, r"boundary\[0\] selects only sides that mesh.periodic"),
        ({"time__scheme": "steady", "equation__source": 1}, "no steady state"),
        ({"mesh__periodic": ["z"]}, r"mesh.periodic\[0\] cannot be 'z'"),
        ({"mesh__periodic": ["x", "x"]}, "twice"),
        ({"mesh__axisymmetric": True}, "cannot join two radii"),
    ],
)
def test_bad_input_is_refused(overrides, message):
    with pytest.raises(pvem.InputError, match=message):
        solve(torus(), **overrides)


def test_a_restart_goes_on_and_notices_other_sides(tmp_path):
    case = torus("quad:6x6", equation={"initial": WAVE}, time={"end": 0.02, "dt": 1e-3, "scheme": "ssprk3"})
    solve(case, time__end=0.01, output__directory=tmp_path)
    with pytest.raises(pvem.InputError, match=r"mesh\.periodic was"):
        solve(case, mesh__periodic=["x"], output__directory=tmp_path, restart=True)
    resumed = solve(case, mesh__periodic=["y", "x"], output__directory=tmp_path, restart=True)
    assert resumed.values == pytest.approx(solve(case).values, abs=1e-14)
