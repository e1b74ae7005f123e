"""Tables whose periods stand across the columns. They are read whole, and turned to have a row for each period."""

import calendar
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import TableError
from .headers import PREAMBLE, TIME_WORD, Headers, Rows
from .records import MAX_COLUMNS, Record

_YEAR = re.compile(r"(?:YR|Y|X)?((?:1[5-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")
_MONTHS = [name.lower() for name in calendar.month_abbr[1:]]
_FLAGGED = re.compile(r"(-?[\d.,]+|:) +[a-z]{1,3}")  # a statistical office's letters, such as p for provisional


class Across(NamedTuple):
    line: int  # of the periods
    periods: dict[int, str]  # by their columns
    year: int | None = None  # the column of each row's year, if the periods are months alone


def _months(line: int, row: list[str]) -> Across | None:
    short = [cell[:3].lower() for cell in row]
    first = short.index("jan") if "jan" in short else 0
    if not first or short[first : first + 12] != _MONTHS:
        return None
    year = next((j for j in range(first) if row[j].lower() in ("year", "yr", "yyyy", "")), None)
    if year is None or "day" in short[:first]:
        return None
    return Across(line, {first + month: f"{month + 1:02}" for month in range(12)}, year)


def _is_ordered(periods: list[str]) -> bool:
    steps = {int(b) - int(a) for a, b in itertools.pairwise(periods)} if all(map(str.isdigit, periods)) else {1}
    return len(set(periods)) == len(periods) and (steps <= set(range(1, 11)) or steps <= set(range(-10, 0)))


def find(headers: Headers, rows: Rows) -> Across | None:
    def period(cell: str) -> str | None:
        year = _YEAR.fullmatch(cell)
        return year[1] if year else cell if headers.kind(cell) == "date" else None

    for index, (line, row) in enumerate(rows[:PREAMBLE]):
        if months := _months(line, row):
            return months
        periods = {j: found for j, cell in enumerate(row) if (found := period(cell))}
        first = min(periods, default=0)
        if len(periods) >= 3 and first > 0 and max(periods) - first == len(periods) - 1:
            below = [cells for _, cells in rows[index + 1 :][:20]]
            kinds = headers.kinds(below, len(row))
            named = "text" in kinds[:first] and "date" not in kinds and not any(map(TIME_WORD.fullmatch, row[:first]))
            return Across(line, periods) if below and named and _is_ordered([*periods.values()]) else None
        if sum(map(bool, row)) > 3 and headers.is_full(row):
            return None
    return None


def _labels(headers: Headers, rows: list[list[str]], width: int) -> list[str]:
    """A series is named by the text that sets it apart."""
    labels, kinds = [""] * len(rows), headers.kinds(rows, width)
    for j in range(width):
        longer = [f"{label} {row[j]}".strip() for label, row in zip(labels, rows, strict=True)]
        if kinds[j] == "text" and (len(set(longer)) > len(set(labels)) or len(rows) == 1 and not labels[0]):
            labels = longer
    return labels


def _unflagged(cell: str) -> str:
    cell = flagged[1] if (flagged := _FLAGGED.fullmatch(cell)) else cell
    return "" if cell == ":" else cell


def turned(
    headers: Headers, name: str, across: Across, records: Iterator[Record | None]
) -> tuple[list[str], list[Record]]:
    line, periods, year = across
    first, width = min(periods), max(periods) + 1
    below = (row for at, row in filter(None, records) if at > line and isinstance(row, list))
    filled = itertools.islice((row for row in below if "".join(row[first:]).strip()), MAX_COLUMNS + 1)
    rows = [[cell.strip() for cell in row] + [""] * (width - len(row)) for row in filled]
    if len(rows) > MAX_COLUMNS:
        raise TableError(
            f"{name} has its periods across the columns, and more than the limit of {MAX_COLUMNS:,} series"
        )
    headers.tell("note", "the periods stand across the columns, so each row is read as a channel")
    if year is None:
        title = "year" if periods[first].isdigit() else "date"
        body = [[period, *(_unflagged(row[j]) for row in rows)] for j, period in periods.items()]
        return [title, *_labels(headers, rows, first)], [(line + 1, row) for row in body]
    rows = [row for row in rows if _YEAR.fullmatch(row[year])]
    labels = [label or "value" for label in _labels(headers, rows, first)]
    by_year = {(row[year], label): row for row, label in zip(rows, labels, strict=True)}
    if len(by_year) < len(rows):
        raise TableError(f"{name} has its months across the columns, and a year twice with no text to tell why")
    names, absent = list(dict.fromkeys(labels)), [""] * width
    body = [
        [f"{each}-{month}", *(_unflagged(by_year.get((each, label), absent)[j]) for label in names)]
        for each in sorted({row[year] for row in rows})
        for j, month in periods.items()
    ]
    return ["date", *names], [(line + 1, row) for row in body]
