import numpy as np
import pytest

import pvem
from pvem.case.physics import Selector
from pvem.space.domain.matching import tagged


def test_tags_match_as_sets_do():
    random = np.random.default_rng(0)

    def some_tags():
        return tuple(random.choice(list("abcdefgh"), random.integers(3), replace=False))

    tag_sets = tuple(some_tags() for _ in range(30))
    labels = random.integers(20, size=200)
    selectors = [Selector("entry", some_tags(), None) for _ in range(40)]
    for selector, match in zip(selectors, tagged(selectors, tag_sets, labels)):
        wanted = set(selector.tags)
        assert match.tolist() == [i for i, label in enumerate(labels) if not wanted or wanted & set(tag_sets[label])]


def test_many_point_sources_deliver_the_integral_of_their_powers(tmp_path):
    points = np.random.default_rng(0).random((60, 2))
    powers = [f"{i} * (t > {(i % 3 + 1) / 4})" if i % 2 else f"{i + 2} * cos(t + {i})" for i in range(60)]
    heats = [i * (1 - (i % 3 + 1) / 4) if i % 2 else (i + 2) * (np.sin(1 + i) - np.sin(i)) for i in range(60)]
    sources = [{"at": point, "power": power} for point, power in zip(points, powers)]
    case = {"mesh": {"source": "quad:3x3"}, "point_source": sources, "time": {"end": 1, "scheme": "ssprk3"}}
    pvem.solve(case | {"output": {"directory": tmp_path}})
    assert pvem.read_result(tmp_path).history["heat"][-1] == pytest.approx(sum(heats), rel=1e-6)


@pytest.mark.parametrize(("corners", "is_warned"), [(400, False), (14_000, True)])
def test_an_outline_that_crowds_the_cells_gets_a_warning(capsys, corners, is_warned):
    angles = 2 * np.pi * np.arange(corners) / corners
    mesh = {"source": "quad:12x12", "shape": [{"polygon": np.column_stack([np.cos(angles), np.sin(angles)])}]}
    pvem.Solver({"mesh": mesh, "time": {"end": 1e-15, "scheme": "euler"}}).close()
    assert ("give the outlines fewer corners" in capsys.readouterr().err) == is_warned
