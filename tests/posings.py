"""Seeded cases, each of which can be posed in many ways and must give the same answer in all.

A case is stated for w(X, Y, T) on the unit square, and w stays near the range from 0 to 1. It is solved for
u = offset + unit * w, in other units of length, time and energy, on a turned mesh, and with laws that are altered where
w never goes. Every fourth case is steady, and is compared with a long run instead.

    python tests/posings.py FIRST_SEED COUNT
"""

import math
import sys
from typing import NamedTuple

import numpy as np

import pvem

CONDUCTIVITIES = ["1", "1 + W^2", "exp(4*(W - 1))", "(2 if W < 0.4 else 0.5)", "1/(0.3 + W)", "1.5 + sin(9*W)"]
CONDUCTIVITIES += ["sqrt(0.2 + W)", "0.5 + 1/(1 + exp(40*(0.5 - W)))"]
CAPACITIES = ["1 + 2*W", "(0.2 + W)*(1.5 - W)*3", "2 - 0.1/(W + 0.5)^2", "1 + 10*exp(-((W - 0.5)/0.05)^2)"]
CAPACITIES += ["(1 if W < 0.6 else 3)", "exp(2*W)", "1 + log(1 + W/2)"]
REACTIONS = ["0.5 - W", "-2*W^3", "-W/(0.3 + W)", "0.3*(1 - W)*exp(W)", "-0.5*exp(-((W - 0.5)/0.1)^2)"]
ELSEWHERE = ["-5", "1e30", "1e-30", "2 + sin(1e4*W)", "sqrt(-1 - W^2)", "1/(W - 2)^2 + 1/(W + 1)^2"]
ALLOWED = 2e-3  # in w: twenty times the tolerance of a step
COLUMNS = 6
ROWS = 2


class Posing(NamedTuple):
    unit: float = 1.0
    offset: float = 0.0
    length: float = 1.0
    duration: float = 1.0
    capacity: float = 1.0
    angle: float = 0.0
    elsewhere: str | None = None  # what the laws are where w never goes

    def formula(self, text, factor=1.0):
        """Turn a formula in W, X, Y and T into one in u, x, y and t."""
        cos, sin = math.cos(self.angle) / self.length, math.sin(self.angle) / self.length
        names = {"W": f"((u - {self.offset})/{self.unit})", "T": f"(t/{self.duration})"}
        names |= {"X": f"({cos}*x + {sin}*y)", "Y": f"({cos}*y - {sin}*x)"}
        text = text.translate(str.maketrans(names))
        return text if factor == 1 else f"{factor}*({text})"

    def value(self, text):
        return f"{self.offset} + {self.formula(text, self.unit)}"

    def law(self, text):
        return f"(({text}) if abs(W - 0.5) < 0.65 else {self.elsewhere})" if self.elsewhere else f"({text})"

    @property
    def turn(self):
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return np.array([[cos, -sin], [sin, cos]])

    @property
    def transfer(self):
        """This is the unit of a heat transfer coefficient."""
        return self.capacity * self.length / self.duration


def posing_of(seed):
    rng = np.random.default_rng([seed, 1])
    unit, length, duration, capacity = (10 ** rng.uniform(-12, 20, 4)).tolist()
    unit *= int(rng.choice([-1, 1]))
    offset = unit * float(rng.choice([0, -0.5, 3, -300, 1e4]))
    elsewhere = pick(rng, ELSEWHERE) if rng.random() < 0.5 else None
    return Posing(unit, offset, length, duration, capacity, pick(rng, [0, rng.uniform(0, 6)]), elsewhere)


def pick(rng, options):
    return options[rng.integers(len(options))]


def mesh_of(rng, posing):
    x, y = np.meshgrid(np.linspace(0, 1, COLUMNS + 1), np.linspace(0, 1, ROWS + 1))
    y[1:-1] += rng.uniform(-0.1, 0.1, y[1:-1].shape)
    corners = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
    points = posing.length * np.column_stack([x.ravel(), y.ravel()]) @ posing.turn.T
    return {"points": points, "cells": corners + np.array([0, 1, COLUMNS + 2, COLUMNS + 1])}


def material_of(rng, posing, order, is_steady):
    # A conductivity that jumps with u is offered at order 1 only.
    law = posing.law(pick(rng, [each for each in CONDUCTIVITIES if order == 1 or " if " not in each]))
    law += pick(rng, ["", "", "*(1 + X)", " + 0.2*Y", "" if is_steady else "*(1 + T)"])
    conductivity = posing.formula(law, posing.transfer * posing.length)
    if rng.random() < 0.25:
        (xx, xy), (_, yy) = (posing.turn @ [[1, 0.3], [0.3, 2]] @ posing.turn.T).tolist()
        conductivity = [[f"{each}*({conductivity})" for each in row] for row in ((xx, xy), (xy, yy))]
    material = {"conductivity": conductivity, "capacity": posing.capacity}
    if order == 1 and rng.random() < 0.5:
        law = posing.law(pick(rng, CAPACITIES)) + pick(rng, ["", "*(1 + Y)"])
        material["capacity"] = posing.formula(law, posing.capacity)
    if order == 1 and (melting := pick(rng, [None, None, None, (0.45, 0.45), (0.35, 0.55)])):
        material["latent_heat"] = posing.capacity * abs(posing.unit) / 2
        material["melting"] = sorted(posing.offset + posing.unit * w for w in melting)
    return material


def boundaries_of(rng, posing, is_steady):
    flux = posing.transfer * posing.unit
    drives = [
        {"dirichlet": posing.value("1")},
        {"dirichlet": posing.value("0.8" if is_steady else "0.3 + 4*T")},
        {"robin": {"coefficient": 5 * posing.transfer, "ambient": posing.value("1")}},
        {"flux": posing.formula(posing.law("4*(1 - W)"), flux)},
    ]
    strip = posing.formula("Y == 1 and 0.41 < X < 0.72")
    others = [
        {"where": posing.formula("X == 1"), "dirichlet": posing.value("0.2")},
        {"where": strip, "robin": {"coefficient": 3 * posing.transfer, "ambient": posing.value("0.1")}},
        {"where": strip, "flux": posing.formula(posing.law("-2*W^2"), flux)},
    ]
    return [{"where": posing.formula("X == 0"), **pick(rng, drives)}, pick(rng, others)]


def case_of(seed, posing):
    rng = np.random.default_rng(seed)
    is_steady = seed % 4 == 3
    order = pick(rng, [1, 1, 1, 2])
    materials = [material_of(rng, posing, order, is_steady) for _ in range(pick(rng, [1, 2]))]
    start = pick(rng, ["0", "1e-12", "0.3", "0.1 + 0.3*X*Y", "by material"] if order == 1 else ["0.3", "0.3 + X*Y/4"])
    for index, material in enumerate(materials):
        material["initial"] = posing.value(f"{0.1 + 0.6 * index}" if start == "by material" else start)
    case = {"mesh": mesh_of(rng, posing), "material": materials, "method": {"order": order}}
    if len(materials) == 2:
        materials[0]["name"] = "near"
        materials[1] |= {"name": "far", "where": posing.formula("X > 0.5")}
        if rng.random() < 0.3:
            case["contact"] = [{"between": ["near", "far"], "conductance": 4 * posing.transfer}]
    if rng.random() < 0.4:
        rate = posing.capacity * posing.unit / posing.duration
        case["equation"] = {"reaction": posing.formula(posing.law(pick(rng, REACTIONS)), rate)}
    scheme = "steady" if is_steady else pick(rng, ["rkl2", "sdirk", "auto", "ssprk3" if order == 1 else "auto"])
    time = {"scheme": scheme} if is_steady else {"scheme": scheme, "end": 0.1 * posing.duration}
    return case | {"boundary": boundaries_of(rng, posing, is_steady), "time": time}


def difference(seed):
    """Return the largest difference in w between the plain run in time and the case as it is posed otherwise."""
    posing = posing_of(seed)
    plain = case_of(seed, Posing())
    if plain["time"]["scheme"] == "steady":
        plain["time"] = {"scheme": "sdirk", "end": 200, "tolerance": 0.01}
        # Beside an enthalpy a reaction is lumped, which would move the end of the run by O(h^2).
        for material in plain["material"] if "equation" in plain else []:
            material["capacity"] = 1
            material.pop("latent_heat", None)
            material.pop("melting", None)
    expected = pvem.solve(plain).values
    posed = pvem.solve(case_of(seed, posing)).values
    return float(np.abs((posed - posing.offset) / posing.unit - expected).max())


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for seed in range(first, first + count):
        try:
            found = difference(seed)
            print(seed, f"{found:.1e}", "" if found <= ALLOWED else f"DIFFERS {posing_of(seed)}", flush=True)
        except (pvem.InputError, pvem.RunError) as error:
            print(seed, "STOPS", error, posing_of(seed), flush=True)
