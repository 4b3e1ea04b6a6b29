"""Two problems with strong anisotropy, whose true solutions keep within known bounds."""

import numpy as np
from scipy.special import erf

RING_END = 10
_ALONG = 0.01  # the conductivity along the ring
_HALF_ANGLE = np.pi / 12


def ring(source, **time):
    """After Sharma and Hammett: a hot patch spreads along circles only. 10 <= u <= 12."""
    across = [f"{_ALONG}*{product}/(x^2 + y^2 + 1e-30)" for product in ("y^2", "(-x*y)", "x^2")]
    return {
        "mesh": {"source": source, "box": [-1, 1, -1, 1]},
        "material": [{"conductivity": [[f"{across[0]} + 1e-9", across[1]], [across[1], f"{across[2]} + 1e-9"]]}],
        "equation": {"initial": f"10 + 2*(0.5 < hypot(x, y) < 0.7 and abs(atan2(y, x)) < {_HALF_ANGLE})"},
        "time": {"end": RING_END} | time,
    }


def ring_error(result):
    """The mean error at the vertices, times the area. Each circle diffuses by itself, with images a turn apart."""
    x, y = result.points.T
    radius = np.hypot(x, y)
    angles = np.arctan2(y, x) + 2 * np.pi * np.arange(-1, 2)[:, None]
    scale = radius / np.sqrt(4 * _ALONG * result.summary["time"])
    spread = (erf((angles + _HALF_ANGLE) * scale) - erf((angles - _HALF_ANGLE) * scale)).sum(axis=0)
    return 4 * np.abs(result.values - 10 - spread * ((radius > 0.5) & (radius < 0.7))).mean()


def holed_square(source, **time):
    """After Lipnikov: K has the eigenvalues 100 and 1, at 30 degrees. 0 <= u <= 2."""
    turn = np.array([[3**0.5, -1], [1, 3**0.5]]) / 2
    hole = {"rectangle": [4 / 9, 5 / 9, 4 / 9, 5 / 9], "hole": True, "tag": "hole"}
    return {
        "mesh": {"source": source, "shape": [{"rectangle": [0, 1, 0, 1]}, hole]},
        "material": [{"conductivity": (turn @ np.diag([100.0, 1]) @ turn.T).tolist()}],
        "boundary": [{"name": "outside", "dirichlet": 0}, {"name": "hole", "tag": "hole", "dirichlet": 2}],
        "time": time or {"scheme": "steady"},
    }
