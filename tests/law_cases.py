"""Seeded cases with laws in u: `steady` against a long run, and narrow windows against SciPy.

The tests run a few. To hunt further:  [mpiexec -n 2] python tests/law_cases.py FIRST_SEED COUNT
"""

import sys
import time

import numpy as np
from ordinary_cases import pick
from scipy.integrate import solve_ivp

import pvem

W = "((u - U0)/U)"  # u without its unit and its offset


def random_parameters(random):
    """Units of length, time, capacity and u, which may have either sign, and an offset of u."""
    length, duration, capacity, u = (10 ** random.uniform([-6, -6, -2, -12], [3, 7, 7, 20])).tolist()
    u *= pick(random, 1, 1, -1)
    offset = pick(random, 0, 0, 300, -40) * u
    return {"L": length, "T": duration, "C": capacity, "K": capacity * length**2 / duration, "U": u, "U0": offset}


def steady_case(random):
    a = random.uniform(0.2, 0.8)
    reaction = pick(
        random,
        "0",
        f"40*{W}*(1 - {W})*({W} - {a})",
        f"30*{W}*(1 - {W})",
        f"30*({W} - {W}^3)",
        f"-20*{W}/({W} + 0.05)",
        f"8*(1 + tanh(({W} - {a})/0.05)) - 6*{W}",
        f"3 - 9*exp(-(({W} - {a})/0.03)^2) - {W}",
        f"{a}*exp({W}) - 2*{W}",
        f"cos(pi*x/L) - {a}*{W}",
    )
    conductivity = pick(random, "1", "0.2", f"0.3 + {W}^2", f"exp(-{W}/2)", f"0.5 + 0.4*tanh(({W} - 0.5)/0.2)")
    left = pick(
        random,
        {"dirichlet": f"U0 + {pick(random, 0, 0.3, 1)}*U"},
        {"robin": {"coefficient": "2*K/L", "ambient": "U0 + 0.1*U"}},
        {"robin": {"coefficient": f"K/L*(0.5 + 9*exp(-(({W} - 0.4)/0.15)^2))", "ambient": "U0"}},
        {"flux": f"K*U/L*(1.1 - abs(1 + {W})^3*(1 + {W}))"},
    )
    order = pick(random, 1, 1, 1, 2)
    source = pick(random, "quad:8x2", "distorted:6x6", "voronoi:30") if order == 1 else "quad:4x2"
    conductance = pick(random, None, None, "3", f"0.5 + {W}^2", f"0.3 + 4/(1 + exp(({W} - 0.5)/0.1))")
    return {
        "parameters": random_parameters(random),
        "mesh": {"source": "quad:8x2" if conductance else source, "box": [0, "L", 0, "L"]},
        "material": {"conductivity": f"K*({conductivity})", "capacity": "C"},
        "boundary": [{"tag": "left", **left}, {"tag": "right", "flux": f"{pick(random, 0, 0.3, 1.2)}*K*U/L"}],
        "contact": [{"where": "x == L/2", "conductance": f"K/L*({conductance})"}] if conductance else [],
        "equation": {"reaction": f"C*U/T*({reaction})", "initial": f"U0 + U*{pick(random, 0.01, 0.3, 0.6, 1, 'x/L')}"},
        "method": {"order": order},
    }


def steady_against_a_long_run(random, comm):
    case = steady_case(random)
    try:
        long_run = pvem.solve(case | {"time": {"end": "1e4*T", "scheme": "sdirk", "tolerance": 1e-5}}, comm).summary
    except pvem.RunError:
        long_run = None
    try:
        steady = pvem.solve(case | {"time": {"scheme": "steady"}}, comm).summary
    except pvem.RunError:
        steady = None
    size = abs(case["parameters"]["U"])
    if long_run is None or long_run["solution"]["max"] - long_run["solution"]["min"] > 100 * size:  # it runs away
        return case, 0.0 if steady is None else np.inf
    if steady is None:
        return case, np.inf
    return case, max(abs(steady["solution"][key] - long_run["solution"][key]) for key in ("min", "max")) / (1e-4 * size)


def passage_through_a_window(random, comm):
    """A body warms at the rate 1, but for a narrow sink that holds it up or stops it. Each vertex is on its own."""
    width = 10 ** random.uniform(-5, -1.5)
    middle = random.uniform(0.2, 0.7)
    depth = pick(random, 0.97, 3)
    z = f"(({W} - {middle} - {pick(random, '0', '0', '0.1*x/L')})/{width})"
    window, shape = pick(
        random,
        (f"exp(-{z}^2)", lambda z: np.exp(-(z**2))),
        (f"1/(1 + {z}^4)", lambda z: 1 / (1 + z**4)),
        (f"max(0, 1 - abs({z}))", lambda z: max(0, 1 - abs(z))),
        (f"max(0, 1 - {z}^2)", lambda z: max(0, 1 - z**2)),
        (f"(tanh(3*{z} + 3) - tanh(3*{z} - 3))/2", lambda z: (np.tanh(3 * z + 3) - np.tanh(3 * z - 3)) / 2),
    )
    case = {
        "parameters": random_parameters(random),
        "mesh": {"source": "quad:1x1", "box": [0, "L", 0, "L"]},
        "material": {"conductivity": "1e-12*K", "capacity": "C"},
        "equation": {"reaction": f"C*U/T*(1 - {depth}*{window})", "initial": "U0"},
        "time": {"end": "T", "scheme": pick(random, "auto", "rkl2", "sdirk", *["ssprk3", "ssprk104"] * (depth < 1))},
        "output": {"probes": [[0, 0]]},
    }
    # In units of the width: short steps from just before the window to just after it, and then free ones.
    z = start = max(-middle / width, -30)
    end = (1 - middle) / width
    for span, longest in (((start, min(end, 100)), 0.3), ((min(end, 100), end), np.inf)):
        z = solve_ivp(lambda _, z: [1 - depth * shape(z[0])], span, [z], "Radau", max_step=longest, rtol=1e-8).y[0, -1]
    parameters = case["parameters"]
    reached = (pvem.solve(case, comm).summary["probes"][0] - parameters["U0"]) / parameters["U"]
    return case, abs(reached - middle - width * z) / (0.1 * width + 5e-5)


def judge(seed, comm=None):
    """Return the case, and its error as a share of what is allowed."""
    return (steady_against_a_long_run, passage_through_a_window)[seed % 2](np.random.default_rng(seed), comm)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        started = time.process_time()
        try:
            case, error_ratio = judge(seed)
        except pvem.PvemError as error:
            case, error_ratio = error, np.inf
        print(seed, f"{error_ratio:.2g} in {time.process_time() - started:.1f} s", case if error_ratio > 1 else "")
