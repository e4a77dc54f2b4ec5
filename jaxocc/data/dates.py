"""A column of dates as calendar days. Day-first or month-first is proved by the column or given, never guessed.

General date parsers fill in a missing day and swap day and month to make a date fit, so none is used here.
"""

import re
from datetime import date
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxocc.data.labels import as_text
from jaxocc.data.tables import Table, show
from jaxocc.errors import InputError, counted, warn

DateOrder = Literal["dmy", "mdy", "ymd"]

# What stands in place of a day. A day is its proleptic Gregorian ordinal, which is positive.
EMPTY, VAGUE, _BAD = 0, -1, -2

_ORDERS: dict[DateOrder, str] = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_YEARS = range(1600, 2200)
_BLANKS = {"", "na", "n/a", "nan", "nat", "null", "none", "unknown", "no date", "?", "-", ".", "0000-00-00"}
_SERIAL = re.compile(r"([1-9][0-9]{4})(?:[.,][0-9]+)?")  # a spreadsheet's day number, and any time of day
_SERIAL_ZERO, _R_ZERO = date(1899, 12, 30).toordinal(), date(1970, 1, 1).toordinal()
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_NAMES.split(), 1) for size in (3, 4, 9)}
_TIME = (
    r"(?i)(?:(?:T|\s+at\s+|\s+|:|/)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?|T\d{2,6}(?:\.\d+)?)"
    r"(?:\s*[ap]\.?m\.?)?(?:\s*(?:UTC|Z|[A-Z]{1,3}T)\b)?(?:\s*[+-]\d\d(?::?\d\d)?(?:$|\s))?"
)
_OFFSET_IN_RANGE = r"(:\d\d(?:\.\d+)?)[+-]\d\d(?::?\d\d)?/"
_FILLER = re.compile(
    r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b|(?<=\d)(?:st|nd|rd|th)\b|\bof\b"
)
_ZONE = re.compile(r"(?<=\d{4}-\d\d-\d\d)(?:z|[+-]\d\d:\d\d)$")
_BETWEEN = re.compile(r"\s+(?:to|-|/)\s+|\s*(?:--|[\u2013\u2014])\s*")


class Dates(NamedTuple):
    days: np.ndarray  # for each row: a day, EMPTY, or VAGUE for a month, a year or a range of days
    notes: list[str]


def read_dates(table: Table, column: str, order: DateOrder | None = None) -> Dates:
    """Each row's day as it is written: a time or a zone never moves it."""
    values = table.frame[column]
    if pd.api.types.is_datetime64_any_dtype(values):
        values = values.dt.tz_localize(None).dt.normalize()
    codes, distinct = pd.factorize(values)
    texts = pd.Series([" ".join(as_text(value).split()) for value in distinct.to_numpy(object)] + [""], dtype=str)
    texts = texts.str.replace(_OFFSET_IN_RANGE, r"\1/", regex=True).str.replace(_TIME, " ", regex=True)
    merged, untimed = pd.factorize(texts)
    codes, spellings = merged[codes], [text.strip().casefold() for text in untimed]

    def example(among: np.ndarray) -> str:
        row = int(np.argmax(among[codes]))
        return f"{show(table.frame[column].iloc[row])} ({table.where(row)})"

    notes = []
    short = np.array([bool(re.match(r"\d\d?[-/. ]+\d\d?[-/. ]+\d\d(?!\d)", text)) for text in spellings])
    if order is None and short.any():
        raise InputError(
            f"The date {example(short)} has a two-digit year, so it could be day first, month first or year first. "
            'Say which with date_order="dmy", "mdy" or "ymd".'
        )
    days = np.array([_read(text, order or "dmy") for text in spellings], np.int32)
    if order is None:
        swapped = np.array([_read(text, "mdy") for text in spellings], np.int32)
        day_first, month_first = (swapped == _BAD) & (days != _BAD), (days == _BAD) & (swapped != _BAD)
        if day_first.any() and month_first.any():
            raise InputError(
                f"{column!r} mixes day-first dates, such as {example(day_first)}, with month-first ones, such as "
                f"{example(month_first)}. Write them all as year-month-day."
            )
        if (proof := day_first | month_first).any():
            order, days = ("dmy", days) if day_first.any() else ("mdy", swapped)
            notes.append(f"Dates are read {_ORDERS[order]}, as {example(proof)} must be.")
        elif (days != swapped).any():
            raise InputError(
                f"The date {example(days != swapped)} could be day first or month first, and no other date in "
                f'{column!r} settles it. Say which with date_order="dmy" or date_order="mdy".'
            )
    serial = np.array([_SERIAL.fullmatch(text) is not None for text in spellings]) & (days > 0)
    if serial.any():
        if days[serial].max() < _R_ZERO:
            raise InputError(
                f"{column!r} holds day numbers such as {example(serial)}, which could count from 1900, as Excel's do, "
                "or from 1970, as R's do. Format the column as dates, and save it again."
            )
        first = date.fromordinal(days[codes[np.argmax(serial[codes])]])
        notes.append(f"Day numbers are read as Excel's, counted from 1900: {example(serial)} is {first}.")
    if _half_converted(spellings, days):
        warn(
            f"In {table.name}, every date in {column!r} that is written year first or as a number has a day of 12 or "
            "less, and every other has a later day. A spreadsheet may have swapped the day and month of the first "
            "kind. Check them against the original."
        )
    if (bad := days == _BAD).any():
        raise InputError(
            f"{column!r} holds {example(bad)}, which is not a date{f' with the {_ORDERS[order]}' if order else ''} "
            f"({counted(int(bad[codes].sum()), 'such row')}). Write it like 2015-07-14, or leave the cell empty."
        )
    if any(day > 0 and not re.search(r"\d{4}", text) for day, text in zip(days, spellings, strict=True)):
        notes.append("Two-digit years are read as the latest such year that is not in the future.")
    return Dates(days[codes], notes)


def _half_converted(spellings: list[str], days: np.ndarray) -> bool:
    """Whether a spreadsheet that expected the other order took 04/07 for a date, and left 24/07 as text."""
    converted, left = set(), set()
    for text, day in zip(spellings, days, strict=True):
        if day > 0 and (_SERIAL.fullmatch(text) or re.match(r"\d{4}-", text)):
            converted.add(date.fromordinal(day))
        elif day > 0 and re.match(r"\d\d?[-/.]\d", text):
            left.add(date.fromordinal(day))
    return len(converted) > 2 and max(each.day for each in converted) <= 12 < min(
        (each.day for each in left), default=0
    )


def join_dates(table: Table, year: str, month: str, day: str) -> Dates:
    """The same, from three columns."""
    text = pd.Series("", table.frame.index, dtype=str)
    for column in (year, month, day):
        codes, distinct = pd.factorize(table.frame[column])
        parts = [as_text(value).removesuffix(".0") for value in distinct]
        if column == year:  # padded, so that a short year is refused and never taken for a day
            parts = [part.zfill(4) for part in parts]
        text = text + ("" if column == year else "-") + np.array([*parts, "0000" if column == year else "00"])[codes]
    name = f"{year}-{month}-{day}"
    text = text.mask(table.frame[year].isna())
    return read_dates(Table(text.to_frame(name), table.name), name, "ymd")


def calendar(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each day's year, month, and day of the year, where 1 January is 1."""
    codes, distinct = pd.factorize(days)
    parts = [date.fromordinal(int(day)).timetuple() for day in distinct]
    table = np.array([(part.tm_year, part.tm_mon, part.tm_yday) for part in parts], np.int16).reshape(-1, 3)
    return table[codes, 0], table[codes, 1], table[codes, 2]


def _read(text: str, order: DateOrder) -> int:
    """A date or a range, in lower case and without times."""
    if text in _BLANKS:
        return EMPTY
    if serial := _SERIAL.fullmatch(text):  # one far in the future is a code of some other kind
        return day if (day := _SERIAL_ZERO + int(serial[1])) <= date.today().toordinal() + 366 else _BAD
    text = _FILLER.sub("", _ZONE.sub("", text)).strip(" ,/-")
    if (day := _single(text, order)) != _BAD:
        return day
    for ends in (_BETWEEN.split(text), text.split("/"), text.split("-")):
        if len(ends) == 2 and (day := _range(ends[0].strip(), ends[1].strip(), order)) != _BAD:
            return day
    return _BAD


def _range(start: str, end: str, order: DateOrder) -> int:
    if re.fullmatch(r"\d{4}-\d\d-\d\d", start) and re.fullmatch(r"(\d\d-)?\d\d", end):  # 2015-07-14/16
        end = start[: -len(end)] + end
    elif len(head := _fields(start)) < len(tail := _fields(end)) == 3 and re.search("[a-z]", end):  # 14-16 July 2015
        start = " ".join(head + tail[len(head) :])
    first, last = _single(start, order), _single(end, order)
    return _BAD if _BAD in (first, last) else first if first == last else VAGUE


def _fields(text: str) -> list[str]:
    return re.findall(r"[0-9]+|[a-z]+|[^-/., ]", text)


def _single(text: str, order: DateOrder) -> int:
    if re.fullmatch(r"[0-9]{8}(\.0)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:8]}"
    fields = _fields(text)
    numbers = [field for field in fields if re.fullmatch("[0-9]{1,4}", field)]
    months = [_MONTHS[field] for field in fields if field in _MONTHS]
    if len(numbers) + len(months) != len(fields) or len(months) > 1 or not 0 < len(fields) <= 3:
        return _BAD
    if len(fields) < 3:
        values = sorted(int(number) for number in numbers)
        return VAGUE if months or (values[-1] in _YEARS and all(value <= 12 for value in values[:-1])) else _BAD
    year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) != 4)
    year, *rest = numbers if year_first else [numbers[-1], *numbers[:-1]]
    if months:  # "14-16 July" has no year
        return _day(year, months[0], int(rest[0])) if len(year) == 4 or fields[1] in _MONTHS else _BAD
    if not year_first and order == "ymd":
        return _BAD
    month, day = rest if year_first or order == "mdy" else rest[::-1]
    return _day(year, int(month), int(day))


def _day(written_year: str, month: int, day: int) -> int:
    year = int(written_year)
    if len(written_year) == 2:
        year = date.today().year - (date.today().year - year) % 100
    if year not in _YEARS or month > 12 or day > 31:
        return _BAD
    if not month or not day:  # a database's way to write an unknown part
        return VAGUE
    try:
        return date(year, month, day).toordinal()
    except ValueError:
        return _BAD
