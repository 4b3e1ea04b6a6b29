"""A strip of two layers with any set of features: as a case, and solved apart from pvem by finite volumes in x."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

# These change the equation, and so the finite volumes know them too.
PHYSICS = (
    "conductivity_in_u",
    "conductivity_in_t",
    "tensor_in_u",
    "capacity_in_u",
    "melting_point",
    "melting_range",
    "radiation",
    "flux_in_u",
    "robin_in_u",
    "axisymmetry",
    "contact",
    "tables",
    "material_source",
    "material_reaction",
    "material_initial",
    "point_source",
    "initial_from",
)
# These change only how pvem solves it.
METHODS = ("order_2", "adapt", "two_fields", "bounds", "periodic", "shapes", "mesh_size", "floor_lumping")
SURFACE_FEATURES = {"radiation", "flux_in_u", "robin_in_u"}
WIDTH = 0.1
END = 0.04
PROBES = (0.1, 0.4, 0.6, 0.95)

_FACTOR_TABLE = [[150, 0.6], [300, 0.8], [450, 1.3]]
_POWER_TABLE = [[0, 200], [END / 4, 1500], [END, 0]]
_SIGMA = 5.670374419e-8
_CELLS = 50

# Its solution is 420 - 220 x^2, which order 2 reproduces.
EARLIER_CASE = {
    "mesh": {"source": "quad:3x1", "box": [0, 1, 0, WIDTH]},
    "boundary": [{"tag": "right", "dirichlet": 200}],
    "equation": {"fields": ["u", "v"], "source": 440},
    "method": {"order": 2},
    "time": {"scheme": "steady"},
}


def strip_case(features, earlier_folder):
    """The layers meet at x = 0.5. The side x = 1 is held at 200 C, unless it has a flux."""
    inner = {"name": "inner", "where": "x < 0.5", "capacity": 1}
    outer = {"name": "outer", "where": "x > 0.5", "capacity": 1.5}
    surface = {"name": "surface", "tag": "right"}
    equation = {"source": "50", "initial": "400 - 200*x^2"}
    case = {
        "mesh": {"source": "voronoi:48", "box": [0, 1, 0, WIDTH], "interfaces": ["x = 0.5"]},
        "material": [inner, outer],
        "boundary": [surface],
        "equation": equation,
        "time": {"end": END},
        "output": {"probes": [[x, WIDTH / 2] for x in PROBES]},
    }
    factor = "1"
    if "conductivity_in_u" in features:
        factor += " * (0.1 + u/600)"
    if "conductivity_in_t" in features:
        factor += " * (0.7 - 10*t)"
    if "tables" in features:
        case["tables"] = {"factor": {"points": _FACTOR_TABLE}, "power": {"points": _POWER_TABLE}}
        factor += " * factor(u)"
        equation["source"] += " + power(t)"
    for material, conductivity in ((inner, factor), (outer, f"1.4 * {factor}")):
        material["conductivity"] = conductivity
        if "tensor_in_u" in features:
            material["conductivity"] = [[f"{conductivity} * 200/(100 + u)", 0], [0, "0.5 + u/1000"]]
        if "capacity_in_u" in features:
            material["capacity"] = f"{material['capacity']} * (0.5 + u/200)"
    if "melting_point" in features:
        inner |= {"latent_heat": 100, "melting": 385}
        case["mesh"]["source"] = "voronoi:160"  # at a sharp front the error falls only as h
    if "melting_range" in features:
        outer |= {"latent_heat": 400, "melting": [240, 360]}
    if "radiation" in features:
        surface["radiation"] = {"emissivity": 0.15, "ambient": 20, "unit": "C"}
    if "flux_in_u" in features:
        surface["flux"] = "-u^2/120"
    if "robin_in_u" in features:
        surface["robin"] = {"coefficient": "0.5 + u/200", "ambient": 50}
    if not features & SURFACE_FEATURES:
        surface["dirichlet"] = 200
    if "axisymmetry" in features:
        case["mesh"]["axisymmetric"] = True
    if "contact" in features:
        case["contact"] = [{"name": "joint", "between": ["inner", "outer"], "conductance": 4}]
    if "material_source" in features:
        inner["source"] = 1200
    if "material_reaction" in features:
        outer["reaction"] = "-u^2/150"
    if "material_initial" in features:
        inner["initial"] = "425 - 260*x^2"
    if "point_source" in features:
        case["point_source"] = [{"at": [0.77, 0.04], "power": "30 + 100*t"}]
    if "initial_from" in features:
        del equation["initial"]
        equation["initial_from"] = str(earlier_folder)
    _choose_methods(case, features)
    return case


def _choose_methods(case, features):
    mesh = case["mesh"]
    method = case["method"] = {}
    if "order_2" in features:
        method["order"] = 2
    if "adapt" in features:
        case["adapt"] = {"tolerance": 0.0015 if "order_2" in features else 0.03, "max_levels": 1}
    if "two_fields" in features:
        # The second field follows the laws of the first, and so has the same answer.
        case["equation"]["fields"] = ["u", "v"]
        if "capacity_in_u" in features:
            for material in case["material"]:
                material["capacity"] = {"u": material["capacity"], "v": material["capacity"].replace("u", "v")}
    if "bounds" in features:
        method["bounds"] = [0, 1000]
    if "periodic" in features:
        mesh["periodic"] = ["y"]
    if "shapes" in features:
        del mesh["interfaces"]
        mesh["shape"] = [
            {"rectangle": [0, 0.5, 0, WIDTH], "tag": "inner"},
            {"rectangle": [0.5, 1, 0, WIDTH], "tag": "outer"},
            {"circle": [0.25, WIDTH / 2, WIDTH / 3], "tag": "disc"},
            {"circle": [0.35, WIDTH / 2, WIDTH / 40], "hole": True},  # so small that it hardly changes the answer
        ]
    if "mesh_size" in features:
        mesh["size"] = "0.15 - 0.11*x"
    if "floor_lumping" in features:
        method["lumping"] = "floor"


@dataclass
class StripAnswer:
    probes: list[float]
    means: list[float]  # of the inner and the outer layer


class FiniteVolumes:
    """The same strip in cell-centred finite volumes. It is so narrow that a point source acts as a line across it."""

    def __init__(self, features):
        self._features = features
        self._h = 1 / _CELLS
        faces = np.linspace(0, 1, _CELLS + 1)
        self._x = (faces[1:] + faces[:-1]) / 2
        self._is_inner = self._x < 0.5
        self._areas = WIDTH * (2 * np.pi * faces if "axisymmetry" in features else np.ones_like(faces))
        self._volumes = self._h * (self._areas[1:] + self._areas[:-1]) / 2

    def transient(self):
        """Euler's method on the enthalpy."""
        layers = [(self._is_inner, *self._heat_curve(True)), (~self._is_inner, *self._heat_curve(False))]
        u = self._initial()
        enthalpy = np.concatenate([np.interp(u[cells], knots, heats) for cells, knots, heats in layers])
        steps = 400
        for step in range(steps):
            enthalpy += END / steps * self._heating((step + 0.5) * END / steps, u)
            u = np.concatenate([np.interp(enthalpy[cells], heats, knots) for cells, knots, heats in layers])
        return self._answer(u)

    def steady(self):
        solution = root(lambda u: self._heating(0, u), self._initial())
        assert solution.success, solution.message
        return self._answer(solution.x)

    def _answer(self, u):
        means = [np.average(u[cells], weights=self._volumes[cells]) for cells in (self._is_inner, ~self._is_inner)]
        return StripAnswer(list(np.interp(PROBES, self._x, u)), means)

    def _initial(self):
        u = 420 - 220 * self._x**2 if "initial_from" in self._features else 400 - 200 * self._x**2
        return np.where(self._is_inner, 425 - 260 * self._x**2, u) if "material_initial" in self._features else u

    def _heat_curve(self, is_inner):
        u = np.union1d(np.arange(1000.0), [385 + 1e-9])
        heat = (1 if is_inner else 1.5) * (0.5 * u + u**2 / 400 if "capacity_in_u" in self._features else u)
        if is_inner and "melting_point" in self._features:
            heat = heat + 100 * (u > 385)
        if not is_inner and "melting_range" in self._features:
            heat = heat + 400 * np.clip((u - 240) / 120, 0, 1)
        return u, heat

    def _conductivity(self, time, u):
        conductivity = np.where(self._is_inner, 1, 1.4)
        if "conductivity_in_u" in self._features:
            conductivity *= 0.1 + u / 600
        if "conductivity_in_t" in self._features:
            conductivity *= 0.7 - 10 * time
        if "tensor_in_u" in self._features:
            conductivity *= 200 / (100 + u)
        if "tables" in self._features:
            conductivity *= np.interp(u, *zip(*_FACTOR_TABLE))
        return conductivity

    def _surface_outflow(self, u):
        outflow = 0
        if "radiation" in self._features:
            outflow += 0.15 * _SIGMA * ((u + 273.15) ** 4 - 293.15**4)
        if "flux_in_u" in self._features:
            outflow += u**2 / 120
        if "robin_in_u" in self._features:
            outflow += (0.5 + u / 200) * (u - 50)
        return outflow

    def _heating(self, time, u):
        """The rate of change of each cell's enthalpy."""
        half_resistance = self._h / 2 / self._conductivity(time, u)
        resistance = half_resistance[1:] + half_resistance[:-1]
        if "contact" in self._features:
            resistance[_CELLS // 2 - 1] += 1 / 4
        if self._features & SURFACE_FEATURES:
            outflow = self._surface_outflow(1.5 * u[-1] - 0.5 * u[-2])
        else:
            outflow = (u[-1] - 200) / half_resistance[-1]
        flows = self._areas * np.concatenate([[0], -np.diff(u) / resistance, [outflow]])
        gains = -np.diff(flows)
        if "point_source" in self._features:
            gains[int(0.77 * _CELLS)] += 30 + 100 * time
        heating = gains / self._volumes + 50
        if "tables" in self._features:
            heating += np.interp(time, *zip(*_POWER_TABLE))
        if "material_source" in self._features:
            heating += 1200 * self._is_inner
        if "material_reaction" in self._features:
            heating -= u**2 / 150 * ~self._is_inner
        return heating
