"""Seeded transient cases with laws in u, each of which can be posed in other units.

A case is stated in w, which stays between 0 and 1. It is solved for u = offset + unit * w, and must give the same w.

    python tests/property_laws.py FIRST_SEED COUNT
"""

import sys
from typing import NamedTuple

import numpy as np

import pvem

CONDUCTIVITIES = [
    "1 + W^2",
    "exp(6*(W - 1))",
    "(2 if W < 0.4 else 0.5)",
    "1/(0.3 + W)",
    "sqrt(0.2 + W)",
    "1.5 + sin(9*W)",
    "0.5 + 1/(1 + exp(40*(0.5 - W)))",
]
CAPACITIES = [
    None,
    "1 + 2*W",
    "(0.2 + W)*(1.5 - W)*3",
    "2 - 0.1/(W + 0.3)^2",
    "1 + 10*exp(-((W - 0.5)/0.05)^2)",
    "(1 if W < 0.6 else 3)",
    "exp(2*W)",
    "1 + log(1 + W/2)",
]
SHAPES = ["G", "G*(1 + x)", [["G", "0.3*G"], ["0.3*G", "2*G"]], "G + 0.2*y", "G*(1 + t)"]
ELSEWHERE = ["-5", "1e30", "1e-30", "2 + sin(1e4*W)", "sqrt(-1 - W^2)", "1/(W - 2)^2 + 1/(W + 1)^2"]
TOLERANCE = 1e-5


class Posing(NamedTuple):
    unit: float = 1.0
    offset: float = 0.0
    elsewhere: str | None = None  # what the laws are where w never goes


def posing_of(seed):
    rng = np.random.default_rng([seed, 1])
    unit = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-12, 20))
    offset = float(unit * rng.choice([0, -0.5, 3, -300, 1e4]))
    return Posing(unit, offset, ELSEWHERE[rng.integers(len(ELSEWHERE))] if rng.random() < 0.6 else None)


def case_of(seed, posing):
    rng = np.random.default_rng(seed)
    unit, offset, elsewhere = posing

    def pick(options):
        return options[rng.integers(len(options))]

    def law(text):
        text = f"({text}) if abs(W - 0.5) < 0.65 else {elsewhere}" if elsewhere else text
        return f"({text})".replace("W", "((u - offset)/unit)")

    def value(w):
        return f"offset + unit*({w})"

    start = pick(["0", "1e-12", "0.3", "0.1 + 0.3*x*y", "by material"])
    materials = []
    for index in range(pick([1, 2])):
        shape = np.char.replace(pick(SHAPES), "G", law(pick(CONDUCTIVITIES))).tolist()
        material = {"conductivity": shape, "initial": value(0.1 + 0.6 * index if start == "by material" else start)}
        capacity = pick(CAPACITIES)
        material["capacity"] = law(capacity) + pick(["", "*(1 + y)"]) if capacity else 1
        if melting := pick([None, None, (0.45, 0.45), (0.35, 0.55)]):
            material |= {"latent_heat": abs(unit) / 2, "melting": sorted(offset + unit * w for w in melting)}
        materials.append(material | ({"where": "x > 0.5"} if index else {}))
    drives = [
        {"dirichlet": value(1)},
        {"dirichlet": value("0.3 + 2*t")},
        {"robin": {"coefficient": 5, "ambient": value(1)}},
        {"flux": f"4*({value(1)} - u)"},
    ]
    return {
        "parameters": {"unit": unit, "offset": offset},
        "mesh": {"source": "quad:6x2"},
        "material": materials,
        "boundary": [{"tag": "left", **pick(drives)}],
        "time": {"end": 0.15, "scheme": pick(["rkl2", "sdirk", "ssprk3", "auto"]), "tolerance": TOLERANCE},
    }


def difference(seed):
    """Return the largest difference in w between the plain case and the one that is posed otherwise."""
    posing = posing_of(seed)
    plain, posed = (pvem.solve(case_of(seed, each)).values for each in (Posing(), posing))
    return float(np.abs((posed - posing.offset) / posing.unit - plain).max())


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        try:
            print(seed, f"{difference(seed):.1e}", posing_of(seed), flush=True)
        except (pvem.InputError, pvem.RunError) as error:
            print(seed, error, posing_of(seed), flush=True)
