"""Seeded everyday cases, each judged by something outside the solver.

The tests run a few dozen. To hunt further:  [mpiexec -n 2] python tests/ordinary_cases.py FIRST_SEED COUNT
"""

import faulthandler
import math
import sys
import time
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp

import pvem


class Units(NamedTuple):
    """Of length, time, u and capacity; and the constant that is added to u."""

    length: float
    time: float
    u: float
    capacity: float
    offset: float

    @property
    def conductivity(self):
        return self.capacity * self.length**2 / self.time

    def parameters(self):
        return {
            "L": self.length,
            "T": self.time,
            "U": self.u,
            "C": self.capacity,
            "K": self.conductivity,
            "U0": self.offset,
        }


def pick(random, *choices):
    return choices[random.integers(len(choices))]


def random_units(random):
    u = 10 ** random.uniform(-3, 3)
    sizes = 10 ** random.uniform([-6, -6, -2], [3, 7, 7])
    return Units(*sizes[:2].tolist(), u, sizes[2].item(), pick(random, 0, 0, 300, -40, 1e4) * u)


def random_base(random, units, schemes):
    order = pick(random, 1, 1, 2, 3, 4)
    count = 6 if order == 1 else 3
    source = pick(random, f"quad:{count}x{count}", f"voronoi:{count**2}", f"distorted:{count}x{count}", "q8:3x3")
    mesh = {"source": source, "box": [0, "L", 0, "L"]}
    return {
        "parameters": units.parameters(),
        "mesh": mesh | ({"seed": int(random.integers(1000))} if "voronoi" in source else {}),
        "material": [
            {"conductivity": "0.05*K", "capacity": "C"},
            {"where": "x > L/2", "conductivity": f"{10 ** random.uniform(-2.5, -1)}*K", "capacity": "3*C"},
        ][: pick(random, 1, 2)],
        "method": {"order": order},
        "time": {"end": "T", "scheme": pick(random, *schemes), "tolerance": pick(random, 1e-4, 1e-5, 1e-6)},
    }


def random_pulse(random):
    """A function of t whose integral over the run is T."""
    width = 10 ** random.uniform(-8, -1.7)
    start = random.uniform(0.15, 0.6)
    s = f"(t/T - {start})"
    return pick(
        random,
        f"(0 < {s} < {width}) / {width}",
        f"({s}^2 < {width}^2) / (2*{width})",
        f"(abs({s}) <= {width}) / (2*{width})",
        f"(sign({s}) - sign({s} - {width})) / (2*{width})",
        f"max(0, 1 - abs({s})/{width}) / {width}",
        f"exp(-({s}/{width})^2) / (sqrt(pi)*{width})",
        f"exp(-t/T/{width}) / {width}",
        f"where({s} > 0, exp(-abs({s})/{width}), 0) / {width}",
        f"(1 - tanh({s}/{width})^2) / (2*{width})",
        f"(mod(t/T, 0.25) < {width}) / (4*{width})",
        f"(3*t/T - floor(3*t/T) > 1 - {width}) / {width}",
        f"(sin(4*pi*t/T) > cos({max(width, 1e-4)})) * pi / {max(width, 1e-4)}",
        "2*sin(7*pi*t/T)^2",
        "9*(t/T)^8",
    )


def heat_of_a_pulse(random, comm):
    """An insulated plate keeps what a pulse delivers."""
    units = random_units(random)
    case = random_base(random, units, ["auto", "auto", "rkl2", "sdirk", "ssprk3", "ssprk54", "ssprk104"])
    pulse = random_pulse(random)
    case["equation"] = {"initial": "U0"}
    if random.random() < 0.5:
        case["equation"]["source"] = f"C*U/T * ({pulse}) * {pick(random, '1', '2*x/L', '(y < 0.37*L)/0.37')}"
    else:
        profile = pick(random, "1", "(abs(y/L - 0.41) < 0.002)/0.004")
        case["boundary"] = {"tag": "left", "flux": f"C*U*L/T * ({pulse}) * {profile}"}
    heat = pvem.solve(case, comm).history["heat"]
    gain = (heat[-1] - heat[0]) / (units.capacity * units.u * units.length**2)
    # A jump in space is integrated to 1e-4. Data that SSP steps nearly resolve are left to them.
    allowed = 30 * case["time"]["tolerance"] + 2e-4 * ("<" in str(case["equation"]) + str(case.get("boundary")))
    return case, abs(gain - 1) / (allowed + 1e-3 * ("ssp" in case["time"]["scheme"]))


def heat_of_a_torch(random, comm):
    """A spot crosses the plate in a small part of the run."""
    units = random_units(random)
    case = random_base(random, units, ["auto", "rkl2", "sdirk", "ssprk3"])
    case |= {"mesh": {"source": "quad:12x12", "box": [0, "L", 0, "L"]}, "method": {"order": 1}}
    case["time"]["tolerance"] = 1e-4
    speed = 10 ** random.uniform(0.7, 6)
    along = f"x/L - {speed}*(t/T - {random.uniform(0.2, 0.6)})"
    spot = f"exp(-(({along})^2 + (y/L - 0.5)^2)/0.12^2) / (pi*0.12^2)"
    case["equation"] = {"initial": "U0", "source": f"C*U/T * {speed} * {spot}"}
    heat = pvem.solve(case, comm).history["heat"]
    return case, abs((heat[-1] - heat[0]) / (units.capacity * units.u * units.length**2) - 1) / 1e-3


def decay_of_modes(random, comm):
    """The semi-discrete solution, from a dense eigensolver. A sink multiplies it by exp(-s t), mode for mode."""
    from mpi4py import MPI

    units = random_units(random)
    case = random_base(random, units, ["rkl2", "sdirk"])
    case["material"] = [entry | {"capacity": "C"} for entry in case["material"]]
    sink = pick(random, 0, 1, 6)
    bump = pick(random, "sin(3*x/L + y/L)", "(x < 0.4*L)", "exp(-20*(x^2 + y^2)/L^2)")
    case["equation"] = {"initial": f"U0 + U*{bump}", "reaction": f"-{sink}*C/T * (u - U0)"}
    case["boundary"] = pick(
        random, [], {"tag": "top", "dirichlet": "U0"}, {"robin": {"coefficient": "K/L/9", "ambient": "U0"}}
    )
    with pvem.Solver(case, MPI.COMM_SELF) as solver:
        matrices = solver.stiffness(), solver.mass(lumped=case["time"]["scheme"] == "rkl2")
        rates, modes = scipy.linalg.eigh(*(dense := [matrix.convert("dense").getDenseArray() for matrix in matrices]))
        start = solver.vector().array.copy()
        solver.set_values("U0")
        deviation = start - solver.vector().array
        vertices = solver.rows().vertices
    truth = modes @ (np.exp(-rates * units.time - sink) * (modes.T @ dense[1] @ deviation))
    found = np.concatenate(comm.allgather(pvem.solve(case, comm).values))[vertices[vertices >= 0]] - units.offset
    error = np.linalg.norm(found - truth[vertices >= 0]) / np.linalg.norm(truth[vertices >= 0])
    return case, error / (case["time"]["tolerance"] * (300 * (2 + sink) if case["time"]["scheme"] == "rkl2" else 30))


def well_stirred_reaction(random, comm):
    """A uniform state follows the ordinary differential equation."""
    units = random_units(random)
    text, rate, start = pick(
        random,
        ("20*v*(1 - v)", lambda v: 20 * v * (1 - v), 1e-4),
        ("-1.5*sqrt(v)", lambda v: -1.5 * math.sqrt(v), 1),
        ("1 - v^1.5", lambda v: 1 - max(v, 0) ** 1.5, 0),
        ("2 - 3*v^0.4", lambda v: 2 - 3 * max(v, 0) ** 0.4, 0),
        ("1e4*(0.5 - v^3)", lambda v: 1e4 * (0.5 - v**3), 0),
        ("2 - exp(v)", lambda v: 2 - math.exp(v), 8),
        ("1 + 3*(v > 0.5)*(2 - v)", lambda v: 1 + 3 * (v > 0.5) * (2 - v), 0),
    )
    schemes = ["auto", "sdirk"] if "1e4" in text or "0.4" in text else ["auto", "rkl2", "sdirk", "ssprk104"]
    case = random_base(random, units, schemes)
    case["material"] = case["material"][:1]
    case["equation"] = {"initial": f"U0 + {start}*U", "reaction": f"C*U/T * ({text.replace('v', '((u - U0)/U)')})"}
    truth = solve_ivp(lambda t, v: [rate(v[0])], (0, 1), [start], "LSODA", rtol=1e-11, atol=1e-14).y[0, -1]
    summary = pvem.solve(case, comm).summary
    error = max(abs((summary["solution"][key] - units.offset) / units.u - truth) for key in ("min", "max"))
    return case, error / (5e-3 if case["time"]["scheme"] == "ssprk104" else 300 * case["time"]["tolerance"])


def thin_film(random, comm):
    """Far from the ends of its heater, a film on a cold plate has the temperature of a slab."""
    units = random_units(random)
    aspect = 10 ** random.uniform(2, 4)
    order = pick(random, 1, 2, 3, 4)
    angle = pick(random, 0, random.uniform(0, 3))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * units.length
    height = 3 / 24 / aspect
    along, across = np.meshgrid(np.linspace(0, 1, 25), np.linspace(0, height, 4), indexing="ij")
    along[1:-1] += random.uniform(-0.005, 0.005, (23, 1)) * (np.arange(1, 24) != 12)[:, None]
    corner = (4 * np.arange(24)[:, None] + np.arange(3)).reshape(-1, 1)
    lines = 4 * np.arange(24)[:, None] + [0, 4]
    points = np.column_stack([along.ravel(), across.ravel()]) @ turn
    case = {
        "mesh": {
            "points": points,
            "cells": np.add(corner, [0, 4, 5, 1]),
            "edge_tags": {"cold": lines, "hot": lines[:12] + 3},
        },
        "material": {"conductivity": units.conductivity},
        "boundary": [
            {"tag": "cold", "dirichlet": units.offset},
            {"tag": "hot", "flux": units.conductivity * units.u / (height * units.length)},
        ],
        "method": {"order": order},
        "time": {"scheme": "steady"},
    }
    values = np.concatenate(comm.allgather(pvem.solve(case, comm).values)).reshape(25, 4)[:, 3]
    errors = (values - units.offset) / units.u - (np.arange(25) < 12)
    return case | {"mesh": (aspect, angle)}, np.abs(errors[[0, 3, 6, 18, 21, 24]]).max() / 0.02


def steady_from_afar(random, comm):
    """Newton's method finds the root, whatever the guess and the units."""
    units = random_units(random)
    case = random_base(random, units, ["steady"])
    text, root = pick(
        random, ("1 - exp(v)", 0), ("8 - v^3", 2), ("1e-3*(1 - v)", 1), ("1 - v - v^1.5", 0.5698402909980532)
    )
    guess = pick(random, 0.1, 3, 30)
    case["equation"] = {"initial": f"U0 + {guess}*U", "reaction": f"C*U/T * ({text.replace('v', '((u - U0)/U)')})"}
    summary = pvem.solve(case, comm).summary
    error = max(abs((summary["solution"][key] - units.offset) / units.u - root) for key in ("min", "max"))
    return case, error / (1e-8 + 1e-9 * abs(units.offset / units.u))


KINDS = (heat_of_a_pulse, decay_of_modes, well_stirred_reaction, heat_of_a_pulse, thin_film, steady_from_afar)


def judge(seed, comm):
    """The case, and its error over the one allowed."""
    kind = heat_of_a_torch if seed % 25 == 24 else KINDS[seed % len(KINDS)]
    return kind(np.random.default_rng(seed), comm)


def hunt(first, count):
    from pvem.parallel.startup import limit_threads, start

    limit_threads()
    comm = start()
    failures = 0
    for seed in range(first, first + count):
        began = time.monotonic()
        faulthandler.dump_traceback_later(180, exit=True)  # a run that crawls is a finding too
        if comm.rank == 0:
            print(f"seed {seed}", end="\r", flush=True)
        try:
            case, ratio = judge(seed, comm)
        except pvem.PvemError as error:
            case, ratio = error, math.inf
        seconds = time.monotonic() - began
        failures += not ratio <= 1
        if comm.rank == 0 and (not ratio <= 1 or seconds > 8):
            print(f"seed {seed}: {ratio:.3g} of the allowed error, {seconds:.0f} s: {case}", flush=True)
    if comm.rank == 0:
        print(f"{count - failures} passed, {failures} failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(hunt(*map(int, sys.argv[1:])))
