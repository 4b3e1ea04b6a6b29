"""A column of dates or times in a table file, as seconds from the first.

Parsers of single dates guess whether 01/02/2024 is in January. Here the whole column has to prove it.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.tables.numbers import Cell

_ISO_REMEDY = "write dates as 2024-01-31 14:30:00"
_SECONDS_PER_DAY = 86400
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number for number, name in enumerate(_MONTH_NAMES.split(), start=1) for spelling in (name, name[:3])
} | {"sept": 9}
_MONTH = "|".join(_MONTHS)
_MOMENT = re.compile(
    rf"""
    (?P<date>
        \d{{1,4}} (?P<mark>[-/.]) \d\d? (?P=mark) \d{{1,4}}
      | (?:\d{{4}}|\d\d?) [-/.\ ]+ (?:{_MONTH}) [-/.,\ ]+ \d{{1,4}}
      | (?:{_MONTH}) [-/.\ ]+ \d\d? [-/,\ ]+ \d{{4}}
    )?
    (?:
        (?(date) (?:T|,?\ +))
        (?P<hour>\d{{1,6}}) : (?P<minute>\d\d) (?: : (?P<second>\d\d (?:[.,]\d+)?) )?
        (?: \ * (?P<half>[ap]) \.?m\.? )?
        \ * (?P<zone>
            Z | UTC | GMT
          | (?:UTC|GMT)? (?P<sign>[-+]) (?P<zone_hour>\d\d?) (?: :? (?P<zone_minute>\d\d) )?
          | (?P<zone_name> [a-z]{{2,3}}T )
        )?
    )?
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")
_DATE_HEADING = re.compile(r"\b(date|datetime|datum|fecha|timestamp)\b|^(time|zeit|day)$", re.IGNORECASE)
# The years 1954 to 2119, in a spreadsheet's count of days.
_SERIAL_DAYS = (20_000, 80_000)


class _Moment(NamedTuple):
    cell: Cell
    date: str | None
    seconds: float  # since the midnight of the date, in UTC if it has a zone
    has_zone: bool


def is_moment(text: str) -> bool:
    return bool(text and _match(text))


def read_moments(column: list[Cell]) -> Array:
    """Seconds from the first cell. Times with no zone are read on a clock that never changes for the summer."""
    moments = [_read_moment(cell) for cell in column]
    first = moments[0]
    for moment in moments:
        if (moment.date is None) != (first.date is None):
            raise moment.cell.error(f"and line {first.cell.line} do not both have a date; {_ISO_REMEDY}")
        if moment.has_zone != first.has_zone:
            raise moment.cell.error(
                f"and line {first.cell.line} do not both have a time zone; give one in every row, or in none"
            )
    seconds = np.array([moment.seconds for moment in moments]) - first.seconds
    if first.date is None:
        return seconds
    return seconds + _SECONDS_PER_DAY * _days_from_first(moments)


def refuse_dates_as_numbers(column: list[Cell], values: Array, heading: str) -> None:
    """Such numbers would pass for seconds."""
    if all(_COMPACT_DATE.fullmatch(cell.text) for cell in column):
        raise column[0].error(f"may be a date or a number; {_ISO_REMEDY}, or give this number a decimal, as in .0")
    if _DATE_HEADING.search(heading) and values.min() > _SERIAL_DAYS[0] and values.max() < _SERIAL_DAYS[1]:
        raise column[0].error(
            f"under {heading!r} looks like a spreadsheet's count of days; {_ISO_REMEDY}, or head the column 'time (s)'"
        )


def _match(text: str) -> re.Match[str] | None:
    return _MOMENT.fullmatch(" ".join(text.split()))


def _read_moment(cell: Cell) -> _Moment:
    match = _match(cell.text)
    if not cell.text or not match:
        raise cell.error(f"is not a date or a time; {_ISO_REMEDY}, with any time zone as +01:00, or delete the row")
    if match["zone_name"]:
        raise cell.error("names its time zone, and several zones share a name; write the offset, as +01:00")
    seconds = _seconds_of_day(cell, match) if match["hour"] else 0.0
    if match["sign"]:
        offset = 3600 * int(match["zone_hour"]) + 60 * int(match["zone_minute"] or 0)
        if offset > 14 * 3600:
            raise cell.error("has no possible time zone; write it as +01:00")
        seconds -= offset if match["sign"] == "+" else -offset
    return _Moment(cell, match["date"], seconds, has_zone=bool(match["zone"]))


def _seconds_of_day(cell: Cell, match: re.Match[str]) -> float:
    if not (match["date"] or match["second"] or match["half"] or match["zone"]):
        raise cell.error("may be hours and minutes, or minutes and seconds; write all three, as in 14:30:00")
    hour = int(match["hour"])
    minute = int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    is_possible = minute < 60 and second < 60
    if match["half"]:
        is_possible &= 1 <= hour <= 12
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    # Weather records end a day at 24:00, and a stopwatch runs on past it.
    if not is_possible or (match["date"] and seconds > _SECONDS_PER_DAY):
        raise cell.error("is not a possible time; correct it, or delete the row")
    return seconds


def _days_from_first(moments: list[_Moment]) -> Array:
    """Tries each order of day, month and year. Those that fit the whole column have to agree."""
    readings = []
    misfits = []
    for order in ("ymd", "dmy", "mdy"):
        day_numbers = {date: _day_number(date, order) for date in {moment.date for moment in moments} if date}
        days = [day_numbers[moment.date] for moment in moments if moment.date]
        if None in days:
            misfits.append(days.index(None))
        else:
            readings.append(np.array(days) - days[0])
    if not readings:
        raise moments[max(misfits)].cell.error(f"is not a possible date, in the order of those above; {_ISO_REMEDY}")
    for other in readings[1:]:
        differing = np.flatnonzero(other != readings[0])
        if differing.size:
            raise moments[differing[0]].cell.error(
                f"is ambiguous, as no date in the column shows the order of day, month and year; {_ISO_REMEDY}"
            )
    return readings[0]


def _day_number(date: str, order: str) -> int | None:
    """The date's number in the calendar, if it is one when its parts come in this order."""
    words = re.findall(r"\d+|[a-z]+", date.lower())
    parts = dict(zip(order, words))
    if not (parts["y"].isdigit() and parts["d"].isdigit()) or len(parts["y"]) not in (2, 4) or len(parts["d"]) > 2:
        return None
    year = int(parts["y"])
    if len(parts["y"]) == 2:
        # Spreadsheets write 31-Jan-24, and never the reverse.
        if order == "ymd" and parts["m"] in _MONTHS:
            return None
        year += 2000 if year < 69 else 1900
    try:
        return datetime.date(year, _MONTHS.get(parts["m"]) or int(parts["m"]), int(parts["d"])).toordinal()
    except ValueError:
        return None
