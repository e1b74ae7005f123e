"""Whether the day, the month or the year comes first in a column of dates."""

import itertools
import re
import statistics
from collections.abc import Callable
from typing import Any

from .. import cells
from ..sheet import BadRow, Sheet
from ..times import instant


def _unevenness(times: list[Any]) -> float:
    ticks = sorted({instant(time) or 0.0 for time in times})
    steps = [later - earlier for earlier, later in itertools.pairwise(ticks)]
    return max(steps) / statistics.median_low(steps) if steps else 1.0


def _years_first(others: dict[str, list[Any]], dates: list[Any]) -> bool:
    """Do two-digit years come first? Read otherwise, such dates fail, or leap a year at each midnight."""
    ticks = [tick for tick in map(instant, dates) if tick is not None]
    if len(ticks) < 0.9 * len(dates) or dates in others.values() or not ticks:
        return False
    forward = sum(b >= a for a, b in itertools.pairwise(ticks))
    if min(forward, sum(b <= a for a, b in itertools.pairwise(ticks)) and len(ticks) - 1 - forward) > 0.05 * len(ticks):
        return False
    for found in others.values():
        theirs = [tick for tick in map(instant, found) if tick is not None]
        yearly = {(day.month, day.day) for day in found if day} <= {(1, 1), (12, 31)}
        if len(theirs) >= len(ticks) and (yearly or max(theirs) - min(theirs) < 20 * (max(ticks) - min(ticks)) + 1):
            return False
    return True


def date_order(sheet: Sheet, column: int, join: Callable[[Any, list[str]], Any] | None = None) -> str | None:
    """Whether the day or the month comes first in a column, or None if the rows so far leave it open."""
    if sheet.options.dates:
        return sheet.options.dates
    rows = [row for row in sheet.sample if any(map(str.isdigit, row[column]))]
    if all(
        re.match(r"\d{4}|.*[A-Za-z]{3}.*\d\d.*|\d\d?[-/]\d{4}$|[Qq]", row[column][:11])
        for row in rows[:20]
        if sheet.kind(row[column]) == "date"
    ):
        return "mdy"
    readings = {order: [cells.date(row[column], order) for row in rows] for order in ("dmy", "mdy")}
    if _years_first(readings, [cells.date(row[column], "ymd") for row in rows]):
        sheet.tell("note", "dates are read with the year first, which spaces them best; --dates overrides that")
        return "ymd"
    failures = {order: found.count(None) for order, found in readings.items()}
    if failures["dmy"] != failures["mdy"]:
        return min(failures, key=failures.__getitem__)
    spread = {
        order: _unevenness([join(day, row) if join else day for day, row in zip(found, rows, strict=True) if day])
        for order, found in readings.items()
    }
    best = min(spread, key=spread.__getitem__)
    if max(spread.values()) < 3 * spread[best]:
        return None
    first = "day" if best == "dmy" else "month"
    sheet.tell("note", f"dates are read with the {first} first, which spaces them evenly; --dates overrides that")
    return best


def doubt(sheet: Sheet, column: int) -> str:
    example = next((row[column] for row in sheet.sample if row[column]), "")
    return f"{example!r} may have the day or the month first: settle it with --dates dmy or --dates mdy"


def bad_time(sheet: Sheet, line: int, column: int, text: str) -> BadRow:
    return BadRow(
        f"{sheet.place(line, column)}: {text!r:.60} is not a time like the others; see --dates and --skip-bad"
    )
