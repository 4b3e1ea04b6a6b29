"""Systems whose answers come from a series, or from a converged finite-difference solution."""

import numpy as np
import pytest
from support import solve


@pytest.mark.parametrize(
    ("parameters", "scheme", "outflows"),
    [
        ({"n": 10, "k": 10, "p": 5}, "rkl2", [0.0403, 0.1753, 0.5940, 0.9587]),
        ({"n": 1000, "k": 1e11, "p": "1e13*exp(-0.1)"}, "sdirk", [0.0135, 0.1937, 0.6168, 0.9261]),
    ],
)
def test_permeation_with_traps(parameters, scheme, outflows):
    """After problem ver-1d of TMAP."""
    trapping = "(k*u*(n - w) - p*w)"
    case = {
        "parameters": parameters,
        "mesh": {"source": "quad:60x1"},
        "material": {"conductivity": {"u": 1, "w": 0}},
        "boundary": [
            {"field": "u", "tag": "left", "dirichlet": 1},
            {"field": "u", "tag": "right", "dirichlet": 0, "name": "out"},
        ],
        "equation": {"fields": ["u", "w"], "reaction": {"u": f"-{trapping}", "w": trapping}},
        "time": {"end": 4, "tolerance": 1e-4},
        "output": {"history_every": 0.5},
    }
    result = solve(case)
    assert result.summary["scheme"] == scheme and result.summary["steps"] < 400
    assert -result.history["flow_out"][[1, 2, 4, 8]] == pytest.approx(outflows, abs=6e-4)


def test_the_brusselator():
    case = {
        "mesh": {"source": "quad:40x40", "periodic": ["x", "y"]},
        "material": {"conductivity": 0.1},
        "equation": {
            "fields": ["u", "v"],
            "reaction": {"u": "1 + u^2*v - 4.4*u", "v": "3.4*u - u^2*v"},
            "source": {"u": "5*(hypot(x - 0.3, y - 0.6) <= 0.1)*(t >= 1.1)"},
            "initial": {"u": "22*y*(1 - y)^1.5", "v": "27*x*(1 - x)^1.5"},
        },
        "time": {"end": 11.5, "tolerance": 1e-5},
        "output": {"probes": [[0.8, 0.1]], "history_every": 1},
    }
    history = solve(case).history
    found = np.array([history["probe_0"], history["probe_0.v"]])[:, [1, -1]].T
    assert found == pytest.approx(np.array([[2.04435, 1.41461], [0.54967, 4.90736]]), rel=3e-3)


def test_the_two_temperature_example_keeps_the_pulses_energy():
    history = solve("two-temperature", mesh__source="quad:6x20", time__end=3e-12).history
    total = history["heat"] + history["heat.Tl"]
    assert total[-1] - total[0] == pytest.approx(10 * np.pi * 1e-10, rel=1e-3)
    assert history["max"].max() > 1500 and history["max.Tl"].max() < 400
