"""Each entry of the manual's table of features: a pair that works balances its heat, and any other is refused."""

import re

import numpy as np
import pytest
from scipy.integrate import simpson
from support import ROOT

import pvem

BASE = {
    "mesh": {"source": "quad:4x4", "box": [1, 2, 0, 1]},
    "material": [{"name": "inner"}, {"name": "outer", "where": "x > 1.5"}],
    "boundary": [{"name": "cooled", "tag": "right", "robin": {"coefficient": 0.5, "ambient": 1}}],
    "equation": {"source": 1},
    "time": {"end": 0.1, "tolerance": 1e-5},
    "output": {"history_every": 0.025},
}
FEATURES = {
    "Orders 2 to 4": {"method.order": 2},
    "steady": {"time.scheme": "steady"},
    "adapt": {"adapt": {"tolerance": 0.15, "max_levels": 1}},
    "Several fields": {"equation.fields": ["u", "v"]},
    "Bounds": {"method.bounds": [0, 100]},
    "Periodic sides": {"mesh.periodic": ["y"]},
    "Axisymmetry": {"mesh.axisymmetric": True},
    "Conductivity in u": {"material.outer.conductivity": "1 + u/2", "material.inner.conductivity": 1},
    "Capacity in u": {"material.outer.capacity": {"u": "1 + u/2"}, "material.inner.capacity": 1},
    "Latent heat": {"material.inner.latent_heat": 1, "material.inner.melting": [1.02, 1.05]},
    "Radiation": {"boundary.cooled.radiation": {"emissivity": 0.05, "ambient": 1, "unit": "C"}},
    "Contact": {"contact": [{"between": ["inner", "outer"], "conductance": 2}]},
    "Tables": {"tables.air": {"points": [[0, 1], [1, 3]]}, "boundary.cooled.robin.ambient": "air(t)"},
    "Point source": {"point_source": [{"at": [1.25, 0.5], "power": 0.1}]},
    "Reaction": {"equation.reaction": "-u^2/4"},
    "Starting from a result": {},
    "Shapes": {"mesh.shape": [{"rectangle": [1, 2, 0, 1]}, {"circle": [1.3, 0.5, 0.2], "hole": True}]},
    "Mesh size": {"mesh.size": "0.2*x"},
    "Floor lumping": {"method.lumping": "floor"},
}


def entries():
    lines = [line for line in (ROOT / "docs/features.md").read_text().splitlines() if line.startswith("| ")]
    columns, *rows = ([re.sub(r"\(.*\)|[][`*]", "", cell).strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [(row[0], column, entry) for row in rows for column, entry in zip(columns[1:], row[1:]) if entry]


@pytest.fixture(scope="module")
def earlier_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    pvem.solve(BASE, overrides={"equation.fields": ["u", "v"], "equation.initial": 1, "output.directory": folder})
    return folder


@pytest.mark.parametrize(("feature", "other", "entry"), entries())
def test_entry(feature, other, entry, earlier_folder):
    start = (
        {"equation.initial_from": str(earlier_folder)}
        if feature == "Starting from a result"
        else {"equation.initial": 1}
    )
    overrides = start | FEATURES[feature] | FEATURES[other]
    if entry == "no":
        with pytest.raises(pvem.InputError, match=r"order 1 only|does not work with|cannot keep the heat"):
            pvem.solve(BASE, overrides=overrides)
        return
    history = pvem.solve(BASE, overrides=overrides).history
    inflow = history["source_power"] + history["flow_cooled"]
    if other == "steady":
        assert abs(inflow[-1]) < 1e-7 * history["source_power"][-1]
    else:
        gain = np.diff(history["heat"][[0, -1]])
        assert gain == pytest.approx([simpson(inflow, x=history["time"])], rel=2e-3)
