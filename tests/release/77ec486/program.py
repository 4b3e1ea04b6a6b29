"""A user's program, written against release 77ec486. It uses what that release's manual offers beyond a5ac643.

It must never change. Run with that release, it wrote `results/` and `expected.json` beside itself:

    python program.py
"""

import csv
import io
import json
import os
import runpy
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch
from xml.etree import ElementTree

import meshio
import numpy as np
from PIL import Image

import pvem

HERE = Path(__file__).absolute().parent
RESULTS = HERE / "results"
MIDWAY = 0.02  # every case file ends at twice this time
IN_SQUARE = [[0.15, 0.2], [0.45, 0.55], [0.7, 0.35], [0.9, 0.85]]
IN_PIPE = [[1.1, 0.15], [1.45, 0.9], [1.9, 0.6]]
ADAPT = {"method.order": 2, "adapt.tolerance": 0.02, "adapt.max_levels": 3, "adapt.max_cells": 5000}

# The runs whose output folders are kept, by their case and overrides.
FINISHED = {
    "pipe": ("pipe.toml", {}),
    "fields": ("exchange.toml", {"method.order": 2}),
    "bounds": ("ring.toml", {}),
    "latent-heat": ("wax.toml", {}),
    "auto-implicit": ("hill.toml", {}),
    "auto-lumped": ("hill.toml", {"mesh.source": "quad:4x4", "time.max_dt": 0.0002}),
}
STOPPED = {
    "given-dt": ("furnace.toml", {"time.dt": 0.003}),
    "given-dt-linear": ("pipe.toml", {"time.scheme": "rkl2", "time.dt": 0.003}),
    "adaptive": ("hill.toml", ADAPT | {"adapt.tolerance": 0.016}),
}
STORED = FINISHED | STOPPED


def pvem_command(*arguments, status=0):
    """What `python -m pvem` prints. It runs in this process, which saves the time of a start."""
    printed = io.StringIO()
    with patch.object(sys, "argv", ["pvem", *map(str, arguments)]), redirect_stdout(printed):
        try:
            runpy.run_module("pvem", run_name="__main__")
        except SystemExit as end:
            assert end.code == status, arguments
    return printed.getvalue()


def local(case):
    """A copy of a case in the working folder, so that no result holds a path of one machine."""
    shutil.copy(HERE / "air.csv", ".")
    shutil.copy(HERE / case, ".")
    return case


def lists(columns):
    return {name: column.tolist() for name, column in columns.items()}


def table(path):
    """A CSV file's columns, with finite numbers as numbers."""

    def value(text):
        try:
            return float(text) if text != "nan" else text
        except ValueError:
            return text or None

    with open(path, encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {name: [value(row[name]) for row in rows] for name in rows[0]}


def files(folder):
    return {path.name: path.stat().st_size > 0 for path in Path(folder).iterdir() if not path.name.startswith(".")}


def brief(summary):
    """A summary without its long echo of the case, which the stored runs show."""
    return {key: value for key, value in summary.items() if key != "case"}


def solved(case, overrides):
    result = pvem.solve(local(case), overrides=overrides)
    assert np.array_equal(result.values, next(iter(result.fields.values())))
    return {"summary": brief(result.summary), "history": lists(result.history), "fields": lists(result.fields)}


def sampled(result):
    """What a saved result says, whatever its meshes are."""
    points = IN_PIPE if result.points[:, 0].max() > 1.5 else IN_SQUARE
    states = range(len(result.times))
    assert np.isnan(result.sample([[-5, -5]])).all()
    for state in states:
        mesh = result.mesh(state)
        assert len(mesh.points) == len(result.solution(state))
        assert len(mesh.material) == len(mesh.offsets) - 1 == len(result.flux(state))
        assert len(mesh.connectivity) == mesh.offsets[-1]
    assert np.array_equal(result.mesh().points, result.points)
    return {
        "summary": result.summary,
        "history": lists(result.history),
        "times": result.times.tolist(),
        "names": list(result.fields),
        "samples": {name: [result.sample(points, state, name).tolist() for state in states] for name in result.fields},
    }


def saved(result):
    first = result.mesh(state=0)
    return sampled(result) | {
        "points": first.points.tolist(),
        "offsets": first.offsets.tolist(),
        "connectivity": first.connectivity.tolist(),
        "material": first.material.tolist(),
        "solution": {name: result.solution(-1, field=name).tolist() for name in result.fields},
        "flux": {name: result.flux(-1, field=name).tolist() for name in result.fields},
    }


def read(name):
    return saved(pvem.read_result(RESULTS / name))


def restart(name):
    case, overrides = STORED[name]
    shutil.copytree(RESULTS / name, name)
    longer = {"time.end": 3 * MIDWAY} if name in FINISHED else {}
    pvem.solve(local(case), overrides=overrides | longer | {"output.directory": name}, restart=True)
    return sampled(pvem.read_result(name))


def linear_features():
    return {
        "order 2": solved("pipe.toml", {"method.order": 2, "time.scheme": "sdirk", "time.dt": 0.005}),
        "steady": solved("pipe.toml", {"time.scheme": "steady", "tables.air.columns": [0, 1]}),
        "by name": solved("pipe.toml", {"material.lagging.conductivity": 0.2, "boundary.air.robin.ambient": 3}),
        "on the axis": solved("ring.toml", {"mesh.axisymmetric": True, "material.0.conductivity": 1}),
        "periodic": solved("ring.toml", {"mesh.periodic": ["x", "y"], "time.scheme": "ssprk104"}),
        "bounds by field": solved("exchange.toml", {"method.bounds": {"b": [0.25, 2]}}),
    }


def starting_from_a_result():
    shutil.copytree(RESULTS / "fields", "earlier")
    case = {
        "mesh": {"source": "quad:3x4"},
        "equation": {"fields": ["b", "a"], "initial_from": "earlier"},
        "time": {"end": 0.01, "scheme": "ssprk3"},
    }
    result = pvem.solve(case)
    return {"history": lists(result.history), "fields": lists(result.fields)}


def laws_in_u():
    tensor = [["50 + u/500", 2], [2, "45 + t"]]
    higher = {"method.order": 2, "material.brick.capacity": 130, "material.brick.conductivity": tensor}
    return {
        "furnace": solved("furnace.toml", {}),
        "steady": solved("furnace.toml", {"time.scheme": "steady"}),
        "order 2": solved("furnace.toml", higher),
        "melting": solved("wax.toml", {"time.scheme": "implicit-euler", "time.dt": 0.005}),
        "exchange": solved("exchange.toml", {"time.scheme": "sdirk", "time.dt": 0.005}),
    }


def explicit_laws_in_u():
    return solved("furnace.toml", {"time.scheme": "ssprk3", "time.dt": 0.001})


def callables_in_u():
    radiation = {"emissivity": lambda u, t, x, y: 0.01 + u / 1000, "ambient": lambda t, x, y: 20 + y, "unit": "C"}
    case = {
        "mesh": {"source": "quad:4x2"},
        "material": [{"conductivity": lambda u, t, x, y: 1 + u / 200, "capacity": lambda u: 1 + u / 5}],
        "boundary": [
            {"tag": "left", "flux": lambda u, t, x, y: 2 - u**2},
            {"tag": "right", "radiation": radiation},
            {"tag": "top", "robin": {"coefficient": lambda u, t, x, y: 1 + u, "ambient": 0}},
        ],
        "contact": [{"where": "x == 0.5", "conductance": lambda u, t, x, y: 2 + u}],
        "point_source": [{"at": [0.3, 0.3], "power": lambda t: 1 + t}],
        "equation": {"initial": 1},
        "time": {"end": 0.04, "scheme": "implicit-euler", "dt": 0.01, "max_dt": 0.01},
    }
    return lists(pvem.solve(case).fields)


def error_control():
    found = {}
    for scheme in ("rkl2", "sdirk"):
        overrides = {"time.scheme": scheme, "time.max_dt": 0.004, "time.absolute_tolerance": {"a": 1e-8, "b": 1e-7}}
        found[scheme] = solved("exchange.toml", overrides | {"time.dt": None})
        assert found[scheme]["summary"]["dt"] <= 0.004 * (1 + 1e-9)
    return found


def adapted(overrides):
    result = pvem.solve(local("hill.toml"), overrides=ADAPT | overrides)
    summary = result.summary
    assert summary["cells"] > 9
    assert summary["estimated_error"] <= ADAPT["adapt.tolerance"]
    assert summary["errors"]["h1_relative"] <= 1.5 * ADAPT["adapt.tolerance"]
    return {"summary": brief(summary), "history": lists(result.history)}


def adapting_steady():
    # A steady case takes its data at t = 0, and this solution is at rest.
    return adapted({"time.scheme": "steady", "equation.exact": "1 + exp(-3*((x - 0.4)^2 + (y - 0.5)^2))"})


def adapting_in_time():
    return adapted({"time.scheme": "sdirk"})


def holding_a_solver():
    from mpi4py import MPI

    found = {}
    overrides = {"time.scheme": "implicit-euler", "time.dt": 0.005}
    with pvem.Solver(local("pipe.toml"), MPI.COMM_SELF, overrides, restart=False, verbose=False) as solver:
        found["start"] = [solver.time, solver.sample(IN_PIPE).tolist()]
        solver.advance(0.015)
        found["on its way"] = [solver.time, brief(solver.summary()), lists(solver.result().history)]
        replacements = {
            "formula": "1 + x*y",
            "callable": lambda x, y: x - y,
            "array": solver.result().values / 2,
            "vector": solver.vector(),
        }
        for name, values in replacements.items():
            solver.set_values(values)
            solver.advance(time=solver.time + 0.005)
            found[name] = solver.sample(IN_PIPE, field="u").tolist()
        solver.reset(h=5)
        solver.advance()
        found["parameter"] = [solver.time, solver.summary()["probes"]]
        solver.reset({"method.order": 2})
        solver.advance()
        found["key"] = [solver.time, solver.summary()["probes"]]

    overrides = {"output.directory": "out"}
    solver = pvem.Solver(case=local("exchange.toml"), comm=None, overrides=overrides, overwrite=True)
    solver.set_values("x*(1 - x)", field="b")
    solver.advance(MIDWAY)
    solver.close()
    with pvem.Solver("exchange.toml", overrides=overrides, restart=True) as solver:
        found["reopened"] = solver.time
        solver.advance()
        found["second field"] = solver.sample(IN_SQUARE, "b").tolist()
    return found


def matrices():
    """The rows are sorted by field and place, since their own order is no promise."""
    case = {
        "mesh": {"source": "quad:2x1"},
        "material": [{"conductivity": {"a": 1, "b": 3}, "capacity": "1 + x"}],
        "boundary": [{"tag": "left", "dirichlet": 0}, {"tag": "right", "robin": {"coefficient": 2, "ambient": 0}}],
        "equation": {"fields": ["a", "b"], "initial": {"a": "x*y", "b": "x^2"}},
        "method": {"order": 2},
        "time": {"end": 1},
    }
    with pvem.Solver(case) as solver:
        rows = solver.rows()
        assert isinstance(rows, pvem.Rows)
        order = np.lexsort([*rows.points.round(9).T, rows.fields])
        found = {name: getattr(rows, name)[order].tolist() for name in ("points", "vertices", "cells", "fields")}
        found["start"] = rows.start
        found["vector"] = solver.vector().getArray()[order].tolist()
        operators = {"stiffness": solver.stiffness(), "lumped": solver.mass(), "mass": solver.mass(lumped=False)}
        for name, matrix in operators.items():
            found[name] = matrix.getValues(order.astype("int32"), order.astype("int32")).tolist()
    return found


def one_element():
    names = ["stiffness", "mass", "lumped_mass", "energy_projector", "l2_projector", "gradient_projector"]
    names += ["polynomial_dofs", "nodes", "centroid", "diameter"]
    pentagon = [(0, 0), (3, 0), (3, 2), (1.5, 4), (0, 4)]
    options = {"conductivity": [[2, 0.5], [0.5, 1]], "capacity": 3, "stabilization": 1, "lumping": "floor"}
    elements = {
        "default": pvem.element_matrices(pentagon),
        "order 2": pvem.element_matrices(pentagon, order=2),
        "options": pvem.element_matrices(vertices=pentagon, order=1, delta=0.9, **options),
    }
    assert all(isinstance(element, pvem.ElementMatrices) for element in elements.values())
    return {key: {name: np.array(getattr(one, name)).tolist() for name in names} for key, one in elements.items()}


def errors():
    def raised(call):
        try:
            call()
        except pvem.PvemError as error:
            return [isinstance(error, pvem.InputError), isinstance(error, pvem.RunError)]

    with pvem.Solver(local("ring.toml")) as solver:
        found = {
            "past the end": raised(lambda: solver.advance(1)),
            "outside the mesh": raised(lambda: solver.sample([[2, 2]])),
            "no such field": raised(lambda: solver.sample(IN_SQUARE, "w")),
            "outside the bounds": raised(lambda: solver.set_values("0")),
        }
    return found | {"closed": raised(solver.summary)}


def built_in_cases():
    names = ["barenblatt", "casting", "cylinder", "disc-contact", "fire", "gray-scott", "heat-sink", "heated-wall"]
    names += ["nafems-t2", "two-temperature"]
    assert set(names) <= {line.split()[0] for line in pvem_command("example").splitlines()}
    found = {}
    for name in names:
        Path("printed.toml").write_text(pvem_command("example", name), encoding="utf-8")
        with pvem.Solver("printed.toml", overrides={"mesh.source": "voronoi:200"}) as solver:
            found[name] = list(solver.result().fields)
    return found


def mesh_command():
    case = local("pipe.toml")
    voronoi = ["--set", "mesh.source=voronoi:40"]
    pvem_command("mesh", "generate", case, "pipe.h5", *voronoi)
    pvem_command("mesh", "convert", case, "pipe.vtu", *voronoi, "--set", "parameters.bore=0.2")
    meshes = {"pipe.h5": [], "pipe.vtu": [], local("exchange.toml"): voronoi}
    return {mesh: json.loads(pvem_command("mesh", "info", mesh, "--json", *flags)) for mesh, flags in meshes.items()}


def exported(index):
    """The times of an export, and the arrays of its last state."""
    states = list(ElementTree.parse(index).iter("DataSet"))
    grid = meshio.read(states[-1].get("file"))
    arrays = grid.point_data | {name: np.concatenate(blocks) for name, blocks in grid.cell_data.items()}
    return {
        "times": [float(state.get("timestep")) for state in states],
        "cells": sorted({block.type for block in grid.cells}),
        "arrays": {name: [len(array), float(array.min()), float(array.max())] for name, array in arrays.items()},
    }


def export_command():
    pvem_command("export", RESULTS / "fields", "plain.pvd")
    pvem_command("export", RESULTS / "pipe", "plain.pvd", status=2)
    pvem_command("export", RESULTS / "fields" / "solution.vtkhdf", "full.pvd", "--full-order")
    pvem_command("export", RESULTS / "pipe", "adaptive.pvd")
    pvem_command("export", RESULTS / "adaptive", "adaptive.pvd", "--overwrite")
    return {name: exported(f"{name}.pvd") for name in ("plain", "full", "adaptive")}


def plot_command():
    fields = RESULTS / "fields"
    look = ["--field", "b", "--contours", 5, "--flux", "--dpi", 30]
    line = ["--from", 0.1, -0.1, "--to", 0.9, 0.95, "--time", 0, 0.04, "--points", 7]
    pvem_command("plot", "solution", fields, "b.png", *look)
    pvem_command("plot", "animation", fields, "b.gif", *look, "--fps", 5, "--frames", 2, "--range", 0, 1, "--no-edges")
    pvem_command("plot", "profile", fields, "a.csv", *line)
    pvem_command("plot", "profile", fields, "b.pdf", *line, "--field", "b")
    pvem_command("plot", "history", fields, "history.png", "--field", "b", "--dpi", 30)
    pvem_command("plot", "solution", RESULTS / "adaptive", "adaptive.png", "--dpi", 30, "--time", 0, "--contours")
    pvem_command("plot", "mesh", HERE / "pipe.toml", "mesh.png", "--set", "mesh.size=0.5", "--dpi", 30)
    with Image.open("b.gif") as movie:
        frames = [movie.n_frames, movie.info["duration"]]
    return {"files": files("."), "frames": frames, "profile": table("a.csv")}


def study_command():
    pvem_command("study", "validation", "nafems-t2", "--output", "out", "--overwrite")
    values = table("out/validation.csv")
    return {
        "values": {name: values[name] for name in ("problem", "quantity", "time", "reference", "origin", "value")},
        "columns": dict.fromkeys(values, True),
        "columns of the runs": dict.fromkeys(table("out/validation-runs.csv"), True),
        "files": files("out"),
    }


PARTS = {
    part.__name__: part
    for part in (
        linear_features,
        starting_from_a_result,
        laws_in_u,
        explicit_laws_in_u,
        callables_in_u,
        error_control,
        adapting_steady,
        adapting_in_time,
        holding_a_solver,
        matrices,
        one_element,
        errors,
        built_in_cases,
        mesh_command,
        export_command,
        plot_command,
        study_command,
    )
}
for stored in STORED:
    PARTS[f"read {stored}"] = partial(read, stored)
    PARTS[f"restart {stored}"] = partial(restart, stored)


def store(name):
    case, overrides = STORED[name]
    overrides = overrides | {"output.directory": name}
    with pvem.Solver(local(case), overrides=overrides) as solver:
        solver.advance(MIDWAY if name in STOPPED else None)
    if name in STOPPED:
        # This stops at the first chance, which lies between two output times.
        stopped = pvem.solve(case, overrides=overrides | {"output.wall_seconds": 1e-9}, restart=True)
        assert MIDWAY < stopped.summary["time"] < 2 * MIDWAY
    shutil.copytree(name, RESULTS / name, ignore=shutil.ignore_patterns(".lock", "checkpoint.previous.pvem"))


def in_a_new_folder(call):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        return call()


def record():
    for name in STORED:
        in_a_new_folder(partial(store, name))
    lines = [f"{json.dumps(name)}: {json.dumps(in_a_new_folder(part))}" for name, part in PARTS.items()]
    (HERE / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record()
