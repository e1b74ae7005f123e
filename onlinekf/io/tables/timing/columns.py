"""Which of a sheet's columns hold its time."""

import contextlib
import datetime as dt
import itertools
import math
import re
import statistics
import zoneinfo
from typing import Any

from ....errors import TableError
from .. import cells
from ..sheet import Sheet
from ..times import as_datetime, instant
from .order import bad_time
from .spelling import PARTS, compact_dates, find_parts, maker, numbered_dates, numbers

_TIME_NAME = re.compile(
    r"(?i)(.*[ _.])?(t|ts|time|date|datetime|timestamp|epoch|unix|unixtime|period|year|step)([ _(\[].*)?"
)
_SURE_TIME = re.compile(
    r"(?i)(t|ts|time|date|datetime|timestamp|epoch|period|year|step)([ _]?[(\[]?(s|ms|sec|seconds|h|utc)[)\]]?)?"
)
_COUNTER = re.compile(
    r"(?i)|(no|nr)\.?|#|id|idx|index|unnamed: 0"
    r"|((row|rec|record|seq|sequence|sample|scan|line|entry)[ _.]?(no\.?|nr|nbr|num|number|id|#)?)"
)
_ISO_TIMES = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?\n)*+")


class TimeColumns:
    """`columns` hold the time, and `read` makes it from a row: a date, a datetime, a number or text."""

    repeats = False  # whether many rows share each time

    def __init__(self, sheet: Sheet, taken: set[int]) -> None:
        self.sheet, self._previous = sheet, -math.inf
        try:
            self._zone = zoneinfo.ZoneInfo(sheet.options.tz) if sheet.options.tz else None
        except (ValueError, LookupError, OSError):
            raise TableError(f"--tz {sheet.options.tz!r} is not a known zone, such as Europe/Berlin") from None
        free = [j for j in range(sheet.width) if j not in taken]
        self.counters = [j for j in free if _COUNTER.fullmatch(sheet.labels[j]) and self._counts(j)]
        named = [sheet.index(name, "--time") for name in sheet.options.time if name != "none"]
        self.columns = named if sheet.options.time else self._find(free)
        self._make = maker(sheet, self.columns)
        if not sheet.options.time:
            self._take_time_of_day([j for j in free if j not in self.counters])
        self.name = sheet.labels[self.columns[0]] if len(self.columns) == 1 else ""
        self.counters += self._second_clocks([j for j in free if j not in self.columns])

    def _ticks(self) -> list[float]:
        return [tick for row in self.sheet.sample[:200] if (tick := instant(self.peek(row))) is not None]

    def _day_parts(self, j: int) -> list[str]:
        """The parts of a time that a column of whole numbers might be."""
        values = numbers(self.sheet, j) if self.sheet.kinds[j] == "number" else []
        if not values or not all(value.is_integer() and 0 <= value <= 2400 and value % 100 < 60 for value in values):
            return []
        return ["hour"] if max(values) <= 24 else ["hhmm"]

    def _take_time_of_day(self, free: list[int]) -> None:
        """If the days repeat, a reading with one more column in which the time advances evenly is better."""
        days, columns, make = self._ticks(), self.columns, self._make
        if len(columns) != 1 or len(set(days)) == len(days) or any(day % 86_400 for day in days):
            return
        for j in sorted(set(free) - {*columns}, key=lambda j: (j < columns[0], j))[:8]:
            for part in self._day_parts(j):
                self.columns = [*columns, j]
                self._make = maker(self.sheet, self.columns, {part: j})
                steps = [b - a for a, b in itertools.pairwise(self._ticks()) if a != b]
                usual = statistics.median_low(steps) if len(steps) > 2 else 0.0
                if 0 < abs(usual) < 86_400 and steps.count(usual) >= 0.9 * len(steps):
                    return
        self.columns, self._make = columns, make

    def _second_clocks(self, rest: list[int]) -> list[int]:
        """Columns of numbers that tell the time again, or a part of it."""
        sheet, found = self.sheet, list[int]()
        rows = [(row, time) for row in sheet.sample[:50] if isinstance(time := self.peek(row), dt.date)]
        for j in rest if len(rows) > 2 else ():
            if sheet.kinds[j] != "number":
                continue
            with contextlib.suppress(ValueError, TypeError, OverflowError):
                first, label = rows[0][0][j], sheet.labels[j].lower()
                part = next((part for part, names in PARTS.items() if label in names.split()), None)
                if part:
                    told = all(float(row[j]) == getattr(as_datetime(time), part) for row, time in rows)
                elif j - 1 in found and len(first) == 4 and self._day_parts(j) == ["hhmm"]:
                    told = True
                else:
                    dated_by = numbered_dates(self.sheet, j) if len(first) >= 8 else None
                    lags = [(instant(dated_by(row[j])) or 0) - (instant(time) or 0) for row, time in rows if dated_by]
                    told = bool(lags) and max(map(abs, lags)) < 32 * 86_400
                found += [j] * told
        return found

    def _counts(self, j: int) -> bool:
        values = numbers(self.sheet, j) if self.sheet.kinds[j] == "number" and any(self.sheet.labels) else []
        return bool(values) and sum(abs(b - a) == 1 for a, b in itertools.pairwise(values)) >= 0.95 * (len(values) - 1)

    def _ordered(self, j: int) -> bool:
        steps = [b - a for a, b in itertools.pairwise(numbers(self.sheet, j))]
        return max(sum(s >= 0 for s in steps), sum(s <= 0 for s in steps)) >= 0.9 * len(steps) - (len(steps) > 4)

    def _find(self, free: list[int]) -> list[int]:
        sheet = self.sheet
        clocks = [j for j in free if sheet.kinds[j] == "clock"][:1]
        if dates := [j for j in free if sheet.kinds[j] == "date"]:  # not the bounds of a query, which never change
            j = next((j for j in dates if sheet.labels[j] == "_time"), None) or next(
                (j for j in dates if len({row[j] for row in sheet.sample}) > 1), dates[0]
            )
            whole = any(
                isinstance(cells.date(row[j], "dmy") or cells.date(row[j], "mdy"), dt.datetime)
                for row in sheet.sample[:30]
            )
            return [j] if whole else [j, *(clocks or find_parts(self.sheet, [j, *free]).values())]
        if len(parts := find_parts(self.sheet, free) if free else {}) > 1:
            return [*parts.values(), *(clocks if [*parts][-1] in ("day", "doy") else [])]
        numeric = [j for j in free if sheet.kinds[j] == "number"]
        for j in numeric:
            if _TIME_NAME.fullmatch(sheet.labels[j]) or j == free[0] and not sheet.labels[j]:
                sure = _SURE_TIME.fullmatch(sheet.labels[j]) and sheet.labels[j] != "T" and len(free) > 1
                if (
                    sure
                    and (self._ordered(j) or j == free[0] or numbered_dates(self.sheet, j))
                    or self._ordered(j)
                    and numbered_dates(self.sheet, j)
                ):
                    return [j, *clocks]
        for j in numeric if len(numeric) > 1 else ():  # digits that are all dates, and go by a step, under any heading
            if (
                (compact := compact_dates(self.sheet, j, False))
                and self._ordered(j)
                and len(values := {row[j] for row in sheet.sample if row[j]}) < len(sheet.sample) / 1.5
                and any(map(self._day_parts, numeric))
                and (len(values) > 1 or j + 1 in numeric and self._day_parts(j + 1))
            ):
                return [j, *clocks]
            if compact and self._ordered(j) and len(values := {row[j] for row in sheet.sample if row[j]}) > 2:
                with contextlib.suppress(ValueError):
                    ticks = sorted(instant(compact(text)) or 0.0 for text in values)
                    steps = [round(math.log(b - a), 1) for a, b in itertools.pairwise(ticks)]
                    if 2 * sum(abs(step - statistics.median_low(steps)) < 0.15 for step in steps) > len(steps):
                        return [j, *clocks]
        texts = [j for j in free if sheet.kinds[j] == "text" and _SURE_TIME.fullmatch(sheet.labels[j])]
        return clocks or texts[:1] or self.counters[:1]

    def peek(self, row: list[str]) -> Any:
        """A row's time, or None if it has none that can be read."""
        try:
            return self._make(row)
        except (ValueError, TypeError, OverflowError):
            return None

    def read_many(self, rows: list[list[str]]) -> list[Any]:
        """As `peek` does, for rows with no zone to add. It may raise ValueError."""
        texts = [row[self.columns[0]] for row in rows]
        if len(self.columns) == 1 and _ISO_TIMES.fullmatch("\n".join([*texts, ""])):
            return list(map(dt.datetime.fromisoformat, texts))
        return list(map(self.peek, rows))

    def read(self, row: list[str], line: int, backwards: bool) -> Any:
        time = self.peek(row)
        if time is None and self.columns:
            text = " ".join(row[j] for j in self.columns)
            raise bad_time(self.sheet, line, self.columns[0], text)
        if self._zone and isinstance(time, dt.datetime) and not time.tzinfo:
            # When the clocks go back, an hour comes twice: take the one that keeps the rows in order.
            both = [time.replace(tzinfo=self._zone, fold=fold) for fold in ((1, 0) if backwards else (0, 1))]
            ticks = [(-1 if backwards else 1) * (instant(each) or 0.0) for each in both]
            second = ticks[0] < self._previous or ticks[0] == self._previous and not self.repeats
            time, self._previous = time.replace(tzinfo=dt.timezone(both[second].utcoffset())), ticks[second]  # type: ignore[arg-type]
        return time

    def is_skipped(self, row: list[str]) -> bool:
        """Whether a row's time is in the hour that the clocks skip."""
        time = self.peek(row) if self._zone else None
        if not isinstance(time, dt.datetime) or time.tzinfo:
            return False
        return time.replace(tzinfo=self._zone).astimezone(dt.UTC).astimezone(self._zone).replace(tzinfo=None) != time
