"""Several coupled fields, against exact solutions, conserved sums and separate integrations."""

import numpy as np
import pytest
import scipy.linalg
from support import DATA, rates, solve

import pvem
from pvem import InputError

PAIR = {
    "mesh": {"source": "voronoi:30", "box": [0, "pi", 0, "pi"]},
    "material": {"conductivity": 0.1},
    "equation": {
        "fields": ["u", "v"],
        "reaction": {"u": "v - 2*u", "v": "-v"},
        "source": 0,
        "exact": {"u": "(exp(-1.1*t) + exp(-2.1*t))*cos(x)", "v": "exp(-1.1*t)*cos(x)"},
    },
    "time": {"end": 0.5},
}
EXCHANGE = {
    "mesh": {"source": "voronoi:40", "interfaces": ["x = 0.5"]},
    "material": [
        {"name": "a", "conductivity": {"hot": 0.3, "cold": 0}},
        {"name": "b", "where": "x > 0.5", "conductivity": {"hot": 0.1, "cold": 0.2}},
    ],
    "equation": {
        "fields": ["hot", "cold"],
        "reaction": {"hot": "3*(cold^2 - hot)", "cold": "3*(hot - cold^2)"},
        "initial": {"hot": "1 + x*y"},
    },
    "time": {"end": 0.1, "tolerance": 1e-4},
    "output": {"history_every": 0.05, "probes": [[0.3, 0.4]]},
}


def rates_of(summaries, field, norm):
    return rates([summary | summary["fields"][field] for summary in summaries], norm)[0]


@pytest.mark.parametrize(("order", "scheme"), [(1, "ssprk3"), (2, "sdirk"), (3, "rkl2"), (4, "ssprk104")])
def test_rates_of_the_linear_pair(order, scheme):
    counts = (10, 20) if order < 3 else (6, 13)
    options = {"method__order": order, "time__scheme": scheme, "time__tolerance": 1e-5 if order == 2 else 1e-8}
    runs = [solve(PAIR, mesh__source=f"voronoi:{count**2}", **options).summary for count in counts]
    for field in "uv":
        assert rates_of(runs, field, "l2") > order + 0.7
        assert rates_of(runs, field, "h1") > order - 0.3


@pytest.mark.parametrize("order", [1, 2, 3])
def test_rates_when_conductivities_and_boundaries_couple(order):
    case = {
        "material": {
            "conductivity": {"a": "1 + b^2", "b": [["2 + a", 0.1], [0.1, 1]]},
            "capacity": {"a": "1 + x", "b": "2 - y"},
        },
        "boundary": [
            {"field": "a", "tag": ["left", "top", "bottom"], "dirichlet": "exact"},
            {"field": "a", "tag": "right", "flux": "exact_flux + a*b - exact*x*cos(y)"},
            {"field": "b", "dirichlet": "exact"},
        ],
        "equation": {
            "fields": ["a", "b"],
            "reaction": {"a": "-a*b^2", "b": "a - b"},
            "exact": {"a": "sin(x + 2*y)", "b": "x*cos(y)"},
            "initial": 0,
        },
        "time": {"scheme": "steady"},
    }
    runs = [solve(case, mesh__source=f"voronoi:{count**2}", method__order=order).summary for count in (6, 12)]
    assert min(rates_of(runs, field, "l2") for field in "ab") > order + 0.6
    assert runs[1]["operator_applications"] < 10  # Newton's method has the whole Jacobian


@pytest.mark.parametrize("scheme", ["euler", "ssprk104", "rkl2", "implicit-euler", "sdirk"])
@pytest.mark.parametrize(
    "changes",
    [
        {"method.order": 3, "material.a.capacity": {"hot": "1 + x", "cold": 2}},
        {
            "material.a.capacity": {"hot": "1 + hot"},
            "material.b.latent_heat": {"cold": 1},
            "material.b.melting": {"cold": 0.1},
        },
        {"method.order": 2, "contact": {"between": ["a", "b"], "conductance": 2, "field": "hot"}},
        {"mesh.periodic": ["y"], "contact": {"between": ["a", "b"], "conductance": 2, "field": "cold"}},
    ],
    ids=["capacities", "enthalpy", "contact", "periodic"],
)
def test_an_exchange_conserves_the_sum(scheme, changes):
    inflow = {"boundary": {"field": "cold", "tag": "right", "flux": 2}, "time.scheme": scheme}
    history = pvem.solve(EXCHANGE, overrides=changes | inflow).history
    total = history["heat"] + history["heat.cold"]
    assert total - total[0] == pytest.approx(2 * history["time"], abs=1e-7 if "i" in scheme else 1e-11)
    assert history["source_power"] == pytest.approx(-history["source_power.cold"])
    assert history["heat.cold"][-1] > 0.4


def test_only_the_field_with_a_contact_jumps():
    contact = {"between": ["a", "b"], "conductance": 0.01, "field": "hot"}
    result = solve(EXCHANGE, contact=contact, equation__initial={"hot": "x < 0.5"})
    on_line = np.flatnonzero(np.isclose(result.points[:, 0], 0.5))
    pairs = on_line[np.argsort(result.points[on_line, 1])].reshape(-1, 2)
    assert np.abs(np.diff(result.fields["hot"][pairs])).min() > 0.5
    assert not np.diff(result.fields["cold"][pairs]).any()


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk"])
def test_the_units_of_a_field_change_nothing(scheme):
    def run(unit):
        reaction = {"hot": f"3*((cold/{unit})^2 - hot)", "cold": f"3*{unit}*(hot - (cold/{unit})^2)"}
        return solve(EXCHANGE, equation__reaction=reaction, time__scheme=scheme)

    plain = run(1)
    for unit in (2.0**-60, 2.0**60):
        scaled = run(unit)
        assert scaled.summary["steps"] == plain.summary["steps"]
        assert scaled.fields["cold"] / unit == pytest.approx(plain.fields["cold"], abs=1e-8)
        assert scaled.values == pytest.approx(plain.values, abs=1e-8)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_chain_of_sixteen_fields_follows_the_matrix_exponential(scheme):
    names = [f"c{index}" for index in range(16)]
    reaction = {name: f"{before} - {name}" for before, name in zip(["0", *names], names)}
    case = {
        "mesh": {"source": "quad:2x2"},
        "equation": {"fields": names, "reaction": reaction, "initial": {"c0": 1}},
        "time": {"end": 8, "scheme": scheme, "tolerance": 1e-3},
    }
    result = solve(case)
    truth = scipy.linalg.expm(8 * (np.eye(16, k=-1) - np.eye(16)))[:, 0]
    assert [result.fields[name][0] for name in names] == pytest.approx(truth, rel=2e-2)
    assert result.summary["steps"] < 3000


def test_callables_take_all_the_fields():
    reaction = {"hot": lambda hot, cold, t, x, y: 3 * (cold**2 - hot), "cold": "3*(hot - cold^2)"}
    options = {"time__scheme": "sdirk", "time__dt": 0.05}
    found = solve(EXCHANGE, equation__reaction=reaction, **options)
    assert found.values == pytest.approx(solve(EXCHANGE, **options).values, abs=1e-8)


def test_results_and_restarts_carry_every_field(tmp_path):
    options = {"method__order": 2, "time__scheme": "ssprk3", "output__every": 0.05}
    whole = solve(EXCHANGE, **options)
    solve(EXCHANGE, **options, time__end=0.05, output__directory=tmp_path)
    resumed = solve(EXCHANGE, **options, output__directory=tmp_path, restart=True)
    saved = pvem.read_result(tmp_path)
    assert saved.fields == ("hot", "cold")
    for name in saved.fields:
        assert resumed.fields[name] == pytest.approx(whole.fields[name], abs=1e-13)
        assert np.array_equal(saved.solution(field=name), resumed.fields[name])
        assert saved.sample([[0.3, 0.4]], field=name) == pytest.approx(whole.summary["fields"][name]["probes"])
    assert saved.history["probe_0.cold"] == pytest.approx(whole.history["probe_0.cold"])
    assert not saved.flux(field="cold")[saved.material == 0].any() and saved.flux()[saved.material == 0].any()
    with pytest.raises(InputError, match="no field 'colt'; did you mean 'cold'"):
        saved.solution(field="colt")

    later = solve(EXCHANGE, **options, equation__initial=None, equation__initial_from=tmp_path, time__end=1e-12)
    assert later.fields["cold"] == pytest.approx(whole.fields["cold"], abs=1e-9)


def test_vtk_reads_every_field_of_a_stored_series():
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    saved = pvem.read_result(DATA / "solution-v2.vtkhdf")
    reader = vtkHDFReader()
    reader.SetFileName(str(saved.path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(0.5)
    grid = reader.GetOutput()
    x = saved.points[:, 0]
    for name, amplitude in {"u": np.exp(-0.55) + np.exp(-1.05), "v": np.exp(-0.55)}.items():
        assert vtk_to_numpy(grid.GetPointData().GetArray(name)) == pytest.approx(amplitude * np.cos(x), abs=0.03)
        assert saved.sample([[1, 1]], field=name) == pytest.approx(amplitude * np.cos(1), abs=0.03)
    assert np.array_equal(vtk_to_numpy(grid.GetCellData().GetArray("flux_v"))[:, :2], saved.flux(field="v"))


def test_a_solver_reads_and_sets_each_field():
    with pvem.Solver(EXCHANGE) as solver:
        solver.set_values("2*x", "cold")
        assert solver.sample([[0.25, 0]], "cold") == pytest.approx([0.5])
        assert solver.sample([[0.25, 0]]) == pytest.approx([1])
        rows = solver.rows()
        x, y = rows.points.T
        assert solver.vector().array == pytest.approx(np.where(rows.fields == 1, 2 * x, 1 + x * y))
        with pytest.raises(InputError, match="no field 'u'"):
            solver.set_values(0, "u")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"equation.fields": ["u", "sin"]}, "'sin': that name is reserved"),
        ({"equation.fields": ["u", "x"]}, "'x': that name is reserved"),
        ({"equation.fields": ["u", "v", "u"]}, "has 'u' twice"),
        ({"equation.fields": []}, "empty list"),
        ({"parameters": {"v": 1}}, "'v' is also the name of a parameter"),
        ({"tables.v": {"points": [[0, 1]]}}, "'v' is also the name of a table"),
        ({"equation.initial": {"w": 1}}, "equation.initial: 'w' is not in equation.fields"),
        ({"time.absolute_tolerance": {"w": 1}}, "absolute_tolerance: 'w' is not in"),
        ({"boundary": {"field": "w", "flux": 1}}, r"boundary\[0\].field: 'w' is not in"),
        ({"equation.reaction.v": "w"}, "field v: equation.reaction: the name 'w' is not known"),
        ({"material.capacity": "1 + u"}, "field v: material.0..capacity depends on another field"),
        ({"contact": {"where": "x == 1", "conductance": "u"}}, "conductance depends on another field"),
        ({"equation.source": None, "equation.exact": {"u": "x"}}, "without an exact solution for v"),
        ({"equation.reaction": {"u": "v - u", "v": 1}, "time.scheme": "steady"}, "no steady state for v"),
    ],
    ids=str,
)
def test_refusals(overrides, message):
    with pytest.raises(InputError, match=message):
        pvem.solve(PAIR, overrides=overrides)
