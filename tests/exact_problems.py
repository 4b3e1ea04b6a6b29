"""Steady problems with exact solutions, on which an error estimate can be judged."""

import numpy as np

STEADY = {"scheme": "steady"}
DIRICHLET = [{"dirichlet": "exact"}]


def lshape(source="voronoi:40"):
    """The angle runs from 0 to 3 pi / 2, and is cut in the missing quadrant."""
    shape = [{"polygon": [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]}]
    equation = {"exact": "hypot(x, y)^(2/3) * sin(2/3 * (atan2(-x - y, y - x) + 3*pi/4))", "source": 0}
    return {"mesh": {"source": source, "shape": shape}, "boundary": DIRICHLET, "equation": equation, "time": STEADY}


def kellogg(power=0.1):
    """Kellogg's checkerboard, whose solution goes as r^power. K is 1 in two quadrants, and `ratio` in the others."""
    ratio = 1 / np.tan(np.pi * power / 4) ** 2
    angle = "mod(atan2(y, x), 2*pi)"
    sine, cosine = np.sin(np.pi * power / 4), np.cos(np.pi * power / 4)
    parts = [
        f"{-sine} * cos({power} * ({angle} - pi/4))",
        f"{cosine} * sin({power} * ({angle} - 3*pi/4))",
        f"{sine} * cos({power} * ({angle} - 5*pi/4))",
        f"{-cosine} * sin({power} * ({angle} - 7*pi/4))",
    ]
    exact = "where({a} < pi/2, {}, where({a} < pi, {}, where({a} < 3*pi/2, {}, {})))".format(*parts, a=angle)
    return {
        "mesh": {"source": "quad:4x4", "box": [-1, 1, -1, 1]},
        "material": [{"conductivity": 1}, {"where": "x*y > 0", "conductivity": float(ratio)}],
        "boundary": DIRICHLET,
        "equation": {"exact": f"hypot(x, y)^{power} * {exact}", "source": 0},
        "time": STEADY,
    }


def manufactured(exact, source, boundary=DIRICHLET, **sections):
    return {"mesh": {"source": source}, "boundary": boundary, "equation": {"exact": exact}, "time": STEADY} | sections


MIXED = [
    {"flux": "exact_flux"},
    {"tag": "left", "robin": {"coefficient": 5, "ambient": "exact + exact_flux/5"}},
    {"tag": "top", "dirichlet": "exact"},
]
PROBLEMS = {
    "L-shape": lshape(),
    "peak": manufactured("exp(-((x - 0.4)^2 + (y - 0.55)^2) / 0.03^2)", "voronoi:30"),
    "layer": manufactured("atan(40*(hypot(x + 0.05, y + 0.05) - 0.7))", "quad:4x4"),
    "flux and Robin": manufactured("exp(2*x) * sin(5*y) + sin(7*x*y)", "distorted:4x4", MIXED),
    "nonlinear": manufactured("sin(3*x) * cos(4*y^2)", "voronoi:20", material=[{"conductivity": "1 + u^2/4"}]),
    "axisymmetric": manufactured("cos(6*x^2) * exp(y)", "", mesh={"source": "q8:3x3", "axisymmetric": True}),
}


def spot(radius, end=1.0, source="quad:8x8"):
    """It goes round a circle once in a unit of time."""
    exact = f"exp(-((x - 0.5 - 0.25*cos(2*pi*t))^2 + (y - 0.5 - 0.25*sin(2*pi*t))^2) / {radius}^2)"
    return {
        "mesh": {"source": source},
        "material": [{"conductivity": 0.02}],
        "boundary": [{"dirichlet": 0}],
        "equation": {"exact": exact},
        "time": {"end": end, "tolerance": 1e-4},
    }


def front(length, width, end, source):
    """Nagumo's travelling wave, about 6 wide, at a slant along a channel. Its speed is 0.57."""
    exact = "(1 - tanh((0.8*x + 0.6*y - 50)/sqrt(8) - 0.2*t)) / 2"
    return {
        "mesh": {"source": source, "box": [0, length, 0, width]},
        "boundary": DIRICHLET,
        "equation": {"exact": exact, "source": 0, "reaction": "u*(1 - u)*(u - 0.1)"},
        "time": {"end": end, "tolerance": 1e-4},
    }
