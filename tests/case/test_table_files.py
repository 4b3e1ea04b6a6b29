import datetime

import numpy as np
import pytest

from pvem.base.errors import InputError
from pvem.case.tables.files import read_table_file

PLAIN = "time,température\n0,1.5\n60,-2.25\n1200,1013.125\n"
NAMES = ("time", "température")
HOUR = 3600
DAY = 86400


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        first, second = read_table_file(path, columns)
        assert first.dtype == second.dtype == np.float64
        return first.tolist(), second.tolist()

    return read


SPELLINGS = {
    "plain": PLAIN,
    **{encoding: PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "comma and tab": PLAIN.replace(",", ",\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "quoted decimal commas": '"time", "température"\n"0","1,5"\n"60","-2,25"\n"1200","1013,125"',
    "thousands commas": 'time,température\n0,1.5\n60,-2.25\n"1,200","1,013.125"',
    "thousands points": "time;température\n0;1,5\n60;-2,25\n1.200;1.013,125",
    "thousands spaces": "time;température\n0;1,5\n60;\u22122,25\n1\u00a0200;1\u202f013,125",
    "exponents": "time,température\n0e0,+.15E+1\n6.D1,-225e-2\n1.2e3,1013.125",
    "titles": 'Oven "B; run 7\nExported,2024-01-02\nStation,1234\n\n' + PLAIN,
    "units": PLAIN.replace("\n", "\ns,°C\n", 1),
    "comments": "# a, b\n" + PLAIN.replace("\n60,-2.25", '\n# "door open\n60,-2.25 # low, 3'),
    "header in a comment": "# " + PLAIN,
    "empty rows and cells": PLAIN.replace("\n", ",,\n  \n,,\n"),
    "other case": PLAIN.replace("time,", " TIME ,"),
    "note of two lines": 'time,température,note\n0,1.5,"door\nopen"\n60,-2.25\n1200,1013.125,\n',
}


@pytest.mark.parametrize("columns", [None, NAMES, (0, "température")])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(read, spelling, columns):
    assert read(SPELLINGS[spelling], columns) == ([0, 60, 1200], [1.5, -2.25, 1013.125])


def test_columns_come_as_asked_and_rows_as_written(read):
    assert read("3,a,30\n1,b,10\n", (2, 0)) == ([30, 10], [3, 1])
    assert read("T,t\n20,0\n30,1\n", ("t", "T")) == ([0, 1], [20, 30])
    assert read("lat,lon\n52.5,13.4\n\nt,u\n0,5\n1,6\n", ("t", "u")) == ([0, 1], [5, 6])
    assert read("time (s),u\n45293,1\n45294,2\n") == ([45293, 45294], [1, 2])
    assert read("1.234,5.678\n2.345,6.789\n") == ([1.234, 2.345], [5.678, 6.789])


@pytest.mark.parametrize(
    ("moments", "seconds"),
    [
        (
            ["2024-02-28", "2024-03-01 06:00", "2024-03-01T06:00:01.5"],
            [0, 2 * DAY + 6 * HOUR, 2 * DAY + 6 * HOUR + 1.5],
        ),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+0200", "2024-03-31 02:00Z"], [0, HOUR, 2 * HOUR]),
        (["2024-01-01 00:00 UTC", "2024-01-01 00:00 -03:30"], [0, 3.5 * HOUR]),
        (["01/02/2024", "13/02/2024"], [0, 12 * DAY]),
        (["01/02/2024", "02/13/2024"], [0, 42 * DAY]),
        (["01/02/2024 08:00", "01/02/2024 09:00"], [0, HOUR]),
        (["31.01.2024 23:00", "31.01.2024 24:00", "01.02.2024 01:00"], [0, HOUR, 2 * HOUR]),
        (["12/31/99 12:00 AM", "12/31/99 12:00 PM", "1/1/00 1:00 pm"], [0, 12 * HOUR, 37 * HOUR]),
        (["31 Jan 2024", "01-Feb-24", "2 February 2024"], [0, DAY, 2 * DAY]),
        (["Jan 31, 2024", "Feb 1, 2024, 06:00"], [0, 30 * HOUR]),
        (["8:00:00", "08:00:30,5", "32:00:00"], [0, 30.5, DAY]),
    ],
)
def test_dates_become_seconds_from_the_first(read, moments, seconds):
    assert read("when;u\n" + "".join(f"{moment};7\n" for moment in moments)) == (seconds, [7] * len(seconds))


def test_a_year_of_hourly_rows(read):
    start = datetime.datetime(2024, 1, 1)
    hours = range(366 * 24)
    rows = [f"{start + datetime.timedelta(hours=hour):%d/%m/%Y %H:%M};{hour},5\n" for hour in hours]
    assert read("".join(rows)) == ([HOUR * hour for hour in hours], [hour + 0.5 for hour in hours])


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("", None, "no rows of data"),
        ("t,u\n", None, "line 1: .* no two numbers"),
        ("1\n2\n", None, "line 2: .* no two numbers"),
        (PLAIN, (0, 2), "columns 0 and 2"),
        (PLAIN, (0, -1), "no column -1"),
        (PLAIN, (0, "time"), "both columns"),
        (PLAIN, ("time", "temperature"), "line 1: .*'temperature'.*did you mean 'température'"),
        ("0,1\n1,2\n", ("t", "u"), "no header"),
        ("t,u,u\n0,1,2\n", ("t", "u"), "line 1: 2 columns are named 'u'"),
        ("t,u\n0,n/a\n1,2\n", None, "line 2: 'n/a' is not a finite number"),
        ("O,1\n1,2\n", None, "line 1: 'O'"),
        ("t,u\n0,1\n\n1,NaN\n", None, "line 4: 'NaN'"),
        ("t,u\n0,1\n1,1e999\n", None, "line 3: '1e999' is too large"),
        ("t,u\n0,1\n1,\n", None, "line 3: a value is missing"),
        ("t,u\n0,1\n#N/A,2\n", None, "line 3: '#N/A'"),
        ("t,u\n0,1\n1,10²\n", None, "line 3: '10²'"),
        ("t,u\n0,1\n1,2\nTotal,3\n", None, "line 4: 'Total'"),
        ("t,u\n0,1\nt,u\n1,2\n", None, "line 3: 't'"),
        ("t,u\n0,1,5\n1,2,5\n", None, "line 2: '0,1,5' has 3 cells"),
        ("0,1,5\n1,2\n", None, "line 2: '1,2' has 2 cells"),
        ("0 1 5\n1   5\n", None, "line 2: '1 5' has 2 cells"),
        ('t,u,note\n0,1,"a\n1,2,b\n2,3,c\n', None, "line 2: .* close its quote"),
        ("t;u\n0;1.234\n1;2\n", None, "line 2: '1.234' may have a decimal mark or a thousands separator"),
        ('t,u\n0,"1,234"\n1,2\n', None, "line 2: '1,234' may have"),
        ("t;u\n0;1.5\n1;2,5\n", None, "line 3: '2,5' has a decimal comma, but line 2"),
        ("01/02/2024,1\n02/02/2024,2\n", None, "line 2: '02/02/2024' is ambiguous"),
        ("24/01/30,1\n24/01/31,2\n", None, "line 2: '24/01/31' is ambiguous"),
        ("13/02/2024,1\n02/14/2024,2\n", None, "line 2: '02/14/2024' is not a possible date"),
        ("2023-02-28,1\n2023-02-29,2\n", None, "line 2: '2023-02-29' is not a possible date"),
        ("2024-01-01 10:00,1\n2024-01-01 25:00,2\n", None, "line 2: .* not a possible time"),
        ("2024-01-01 10:00Z,1\n2024-01-01 11:00,2\n", None, "line 2: .* time zone"),
        ("2024-01-01 10:00 CET,1\n2024-01-01 11:00 CET,2\n", None, "line 1: '2024-01-01 10:00 CET'"),
        ("2024-01-01 10:00,1\n11:00:00,2\n", None, "line 2: .* both have a date"),
        ("10:00,1\n10:30,2\n", None, "line 1: '10:00' may be hours and minutes"),
        ("20240131,1\n20240201,2\n", None, "line 1: '20240131' may be a date"),
        ("time,u\n45293.25,1\n45294,2\n", None, "line 2: '45293.25' .* count of days"),
        ("Date,u\n45293,1\n45294,2\n", None, "line 2: '45293' .* count of days"),
        ("2024-01-01,10:00,1\n2024-01-01,11:00,2\n", None, "line 1: '10:00' is a date or a time"),
        (b"PK\x03\x04\x14\x00", None, "save the sheet as CSV"),
        (b"\x89HDF\r\n\x1a\n\0\0", None, "not text"),
    ],
)
def test_a_doubtful_file_is_refused_by_line_and_value(read, content, columns, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(content, columns)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        read_table_file(tmp_path / "absent.csv", None)
