import datetime
import tracemalloc

import numpy as np
import pytest

from pvem.base.errors import InputError
from pvem.case.load import load_case
from pvem.case.tables import numbers
from pvem.case.tables.files import read_table_file

ROWS = 30_000  # several blocks of lines and of cells
VALUES = (1000 * np.sin(np.arange(ROWS))).round(4)


@pytest.fixture
def table(tmp_path):
    def table(rows):
        path = tmp_path / "data.csv"
        path.write_text("\n".join(rows))
        return path

    return table


def test_a_long_file_is_read_as_numpy_reads_it_with_few_matches(table, monkeypatch):
    path = table(["# t,u", *(f"{60 * row},{value}" for row, value in enumerate(VALUES))])
    matched = []
    decimal_marks = numbers._decimal_marks
    monkeypatch.setattr(numbers, "_decimal_marks", lambda text: matched.append(text) or decimal_marks(text))
    assert np.array_equal(read_table_file(path, ("t", "u")), np.loadtxt(path, delimiter=",").T)
    assert len(matched) < ROWS / 20


def test_a_long_file_of_dates_is_read_as_datetime_counts(table):
    step = datetime.timedelta(seconds=4321.25)
    moments = [datetime.datetime(2023, 12, 30) + row * step for row in range(ROWS)]
    rows = [f"{at.day} {at:%b %Y  %I:%M:%S,%f %p};{value}".replace(".", ",") for at, value in zip(moments, VALUES)]
    seconds, values = read_table_file(table(rows), None)
    assert np.array_equal(seconds, 4321.25 * np.arange(ROWS))
    assert np.array_equal(values, VALUES)


def test_a_row_takes_a_few_numbers_of_memory(table, monkeypatch):
    monkeypatch.setattr("pvem.case.tables.sheet._MAX_BYTES", 2**20)  # the buffer for reading is never touched whole
    path = table(f"{60 * row},{value}" for row, value in enumerate(VALUES))
    tracemalloc.start()
    try:
        read_table_file(path, None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200 * ROWS


@pytest.mark.parametrize(
    ("fault", "message"),
    [("nan", "'nan' is NaN"), ("1e999", "'1e999' is too large"), ("1,2", ".* has 3 cells"), ('"1', ".* its quote")],
)
def test_a_fault_far_down_is_named_by_its_line(table, fault, message):
    rows = [f"{row},{fault if row in (25_000, 29_000) else value}" for row, value in enumerate(VALUES)]
    with pytest.raises(InputError, match=f"line 25003: {message}"):
        read_table_file(table(["t,u", "", *rows]), None)


@pytest.mark.parametrize("nan", [float("nan"), np.float32("nan")])
def test_nan_is_called_nan(nan):
    case = {"mesh": {"source": "quad:2x2"}, "time": {"end": 1}}
    with pytest.raises(InputError, match=r"tables\.air\.points\[1\]\[1\].* NaN"):
        load_case(case | {"tables": {"air": {"points": [[0, 1], [1, nan]]}}})
    shapes = {"circle": [0, 0, nan], "rectangle": [0, 1, 0, nan], "polygon": [[0, 0], [1, 0], [nan, 1]]}
    for kind, outline in shapes.items():
        with pytest.raises(InputError, match=rf"mesh\.shape\[0\]\.{kind}\[\d\].* NaN"):
            load_case(case | {"mesh": {"source": "quad:2x2", "shape": [{kind: outline}]}})
