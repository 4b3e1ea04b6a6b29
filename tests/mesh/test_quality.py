import math

import pytest

from pvem.mesh.load import from_arrays
from pvem.mesh.quality import describe


def test_an_l_shaped_cell_and_a_sliver():
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (2.01, 0), (2.01, 1)]
    tags = {"cell_tags": {"all": [0, 1], "foil": [1]}, "edge_tags": {"mixed": [(0, 1), (1, 2)]}}
    figures = describe(from_arrays(points, [range(6), [1, 6, 7, 2]], **tags))
    counts = "cells", "vertices", "edges", "boundary_edges", "pieces", "holes", "non_convex_cells"
    assert [figures[key] for key in counts] == [2, 8, 9, 8, 1, 0, 1]
    assert figures["cells_by_vertices"] == {"4": 1, "6": 1}
    assert [figures["area"], figures["boundary_length"], *figures["box"]] == pytest.approx([3.01, 8.02, 0, 2.01, 0, 2])
    assert figures["cell_tags"]["all"] == pytest.approx({"cells": 2, "area": 3.01})
    assert figures["edge_tags"] == {"mixed": {"boundary_edges": 1, "inner_edges": 1, "length": 3}}
    assert figures["quality"]["diameter"]["max"] == pytest.approx(math.sqrt(8))
    assert figures["quality"]["roundness"]["max"] == pytest.approx(4 * math.pi * 3 / 64)
    worst = figures["worst"]["edge_ratio"][0]
    assert [worst["cell"], worst["value"], *worst["at"]] == pytest.approx([1, 0.01 / math.hypot(1, 0.01), 2.005, 0.5])
