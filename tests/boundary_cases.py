"""Cases whose boundary entries select the axis, parts of edges, or edges that meet."""

STEADY = {"scheme": "steady"}
HEATER = {
    "mesh": {"source": "voronoi:200"},
    "boundary": [
        {"name": "heater", "where": "y == 1 and 0.45 < x < 0.55", "flux": 1000},
        {"tag": "bottom", "dirichlet": 0},
    ],
    "time": STEADY,
}
CYLINDER = {
    "mesh": {"source": "voronoi:400", "axisymmetric": True},
    "boundary": [{"dirichlet": 0}],
    "equation": {"source": 1},
    "time": STEADY,
    "output": {"probes": [[0, 0.5]]},
}
TORCH = {
    "mesh": {"source": "quad:10x4"},
    "boundary": [{"name": "torch", "tag": "top", "flux": "100*exp(-((x - 0.3 - 0.01*t)/0.005)^2)"}],
    "time": {"end": 1},
}
# Here u = 1 - x.
LAYERS = {
    "mesh": {"source": "voronoi:200", "interfaces": ["y = 0.5"]},
    "material": [{"conductivity": 1}, {"where": "y > 0.5", "conductivity": 1000}],
    "boundary": [
        {"name": "high", "where": "x == 0 and y > 0.5", "dirichlet": 1},
        {"name": "low", "where": "x == 0 and y < 0.5", "dirichlet": 1},
        {"tag": "right", "dirichlet": 0},
    ],
    "time": STEADY,
}
