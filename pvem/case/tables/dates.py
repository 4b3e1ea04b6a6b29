"""A column of dates or times in a table file, as seconds from the first.

Parsers of single dates guess whether 01/02/2024 is in January. Here the whole column has to prove it.
"""

import datetime
import re

import numpy as np

from pvem.base.arrays import Array
from pvem.case.tables.cells import Column
from pvem.case.tables.texts import Texts, is_digit

_ISO_REMEDY = "write dates as 2024-01-31 14:30:00"
_NO_MOMENT = f"is not a date or a time; {_ISO_REMEDY}, with any time zone as +01:00, or delete the row"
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


class _Moments:
    """Cells of one form. The match of the first shows where all of them have their parts."""

    def __init__(self, texts: Texts, match: re.Match[str]) -> None:
        self.match = match
        given = texts.as_matrix()
        matched = np.frombuffer(match.string.encode(), np.uint8)  # it has single spaces, and the cells may not
        self._characters = np.tile(matched, (len(texts), 1))
        self._characters[:, is_digit(matched)] = given[:, is_digit(given[0])]

    def texts(self, part: str) -> Array:
        return _as_strings(self._characters[:, slice(*self.match.span(part))])

    def numbers(self, part: str) -> Array:
        """They are 0 if the form lacks that part."""
        if not self.match[part]:
            return np.zeros(len(self._characters))
        characters = self._characters[:, slice(*self.match.span(part))]
        if self.match[part].isdigit():
            return (characters - ord("0")) @ 10.0 ** np.arange(characters.shape[1])[::-1]
        return _as_strings(np.where(characters == ord(","), np.uint8(ord(".")), characters)).astype(np.float64)


def _as_strings(characters: Array) -> Array:
    return np.ascontiguousarray(characters).view(f"S{characters.shape[1]}")[:, 0]


def is_moment(text: str) -> bool:
    return bool(text and _match(text))


def read_moments(column: Column) -> Array:
    """Seconds from the first cell. Times with no zone are read on a clock that never changes for the summer."""
    seconds = np.zeros(len(column))  # since the midnight of the date, in UTC if it has a zone
    has_zone = np.zeros(len(column), bool)
    dates: dict[str, int] = {}  # numbered as they are met
    date_of_row = np.full(len(column), -1, np.int32)
    complaints: dict[int, str] = {}  # by row
    for rows in column.rows_by_form():
        match = _match(column.texts[rows[0]])
        if not match or not match[0]:
            complaints[rows[0]] = _NO_MOMENT
            continue
        moments = _Moments(column.texts.take(rows), match)
        seconds[rows], faults = _times_of_day(moments)
        for complaint, is_faulty in faults.items():
            if is_faulty.any():
                complaints.setdefault(rows[is_faulty.argmax()], complaint)
        has_zone[rows] = bool(match["zone"])
        if match["date"]:
            distinct, inverse = np.unique(moments.texts("date"), return_inverse=True)
            date_of_row[rows] = np.array([dates.setdefault(date.decode(), len(dates)) for date in distinct])[inverse]
    if complaints:
        raise column[min(complaints)].error(complaints[min(complaints)])
    _check_alike(column, date_of_row >= 0, has_zone)
    seconds -= seconds[0]
    if not dates:
        return seconds
    return seconds + _SECONDS_PER_DAY * _days_from_first(column, list(dates), date_of_row)


def refuse_dates_as_numbers(column: Column, values: Array, heading: str) -> None:
    """Such numbers would pass for seconds."""
    if all(map(_COMPACT_DATE.fullmatch, column.texts)):
        raise column[0].error(f"may be a date or a number; {_ISO_REMEDY}, or give this number a decimal, as in .0")
    if _DATE_HEADING.search(heading) and values.min() > _SERIAL_DAYS[0] and values.max() < _SERIAL_DAYS[1]:
        raise column[0].error(
            f"under {heading!r} looks like a spreadsheet's count of days; {_ISO_REMEDY}, or head the column 'time (s)'"
        )


def _match(text: str) -> re.Match[str] | None:
    return _MOMENT.fullmatch(" ".join(text.split()))


def _times_of_day(moments: _Moments) -> tuple[Array, dict[str, Array]]:
    """The seconds since midnight; and in order of precedence, each complaint with a mask of the cells that earn it."""
    match = moments.match
    hour = moments.numbers("hour")
    minute = moments.numbers("minute")
    second = moments.numbers("second")
    is_possible = (minute < 60) & (second < 60)
    if match["half"]:
        is_possible &= (hour >= 1) & (hour <= 12)
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if match["date"]:  # weather records end a day at 24:00, and only a stopwatch runs on past it
        is_possible &= seconds <= _SECONDS_PER_DAY
    offset = 3600 * moments.numbers("zone_hour") + 60 * moments.numbers("zone_minute")
    names_zone = np.array([bool(match["zone_name"])])
    is_ambiguous = np.array([not (match["date"] or match["second"] or match["half"] or match["zone"])])
    faults = {
        "names its time zone, and several zones share a name; write the offset, as +01:00": names_zone,
        "may be hours and minutes, or minutes and seconds; write all three, as in 14:30:00": is_ambiguous,
        "is not a possible time; correct it, or delete the row": ~is_possible,
        "has no possible time zone; write it as +01:00": offset > 14 * 3600,
    }
    return seconds + (offset if match["sign"] == "-" else -offset), faults


def _check_alike(column: Column, has_date: Array, has_zone: Array) -> None:
    row = int(((has_date != has_date[0]) | (has_zone != has_zone[0])).argmax())
    if has_date[row] != has_date[0]:
        raise column[row].error(f"and line {column[0].line} do not both have a date; {_ISO_REMEDY}")
    if has_zone[row] != has_zone[0]:
        raise column[row].error(
            f"and line {column[0].line} do not both have a time zone; give one in every row, or in none"
        )


def _days_from_first(column: Column, dates: list[str], date_of_row: Array) -> Array:
    """Tries each order of day, month and year. Those that fit the whole column have to agree."""
    readings = []
    misfits = []
    for order in ("ymd", "dmy", "mdy"):
        days = np.array([_day_number(date, order) or 0 for date in dates])[date_of_row]
        if days.all():
            readings.append(days - days[0])
        else:
            misfits.append(int(days.argmin()))
    if not readings:
        raise column[max(misfits)].error(f"is not a possible date, in the order of those above; {_ISO_REMEDY}")
    for other in readings[1:]:
        differing = np.flatnonzero(other != readings[0])
        if differing.size:
            raise column[differing[0]].error(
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
