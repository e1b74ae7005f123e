"""A sheet's time: which columns hold it, and how they are spelt."""

import calendar
import contextlib
import datetime as dt
import functools
import itertools
import math
import re
import statistics
import zoneinfo
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ...errors import TableError
from . import cells
from .sheet import BadRow, Sheet

_PARTS = {"year": "year yr yyyy yy", "month": "month mon mo mm", "day": "day dd dy da", "hour": "hour hr hh"}
_DAY_OF_YEAR = (
    "doy",
    "day_of_year",
    "day of year",
    "dayofyear",
    "yday",
    "jday",
    "julian",
    "julian_day",
    "julian day",
    "day",
)
_HHMM = "hhmm", "hrmn", "hrmin", "hour_minute", "hourmin", "time", "hm"
_PARTS |= {"minute": "minute min mn mm mi", "second": "second sec ss"}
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
_EPOCH = dt.datetime(1970, 1, 1)


class Row(NamedTuple):
    """One step of a table: its time, if there is one; each channel's value or NaN; and its key, if asked for."""

    time: Any
    values: Any
    key: Hashable = None


Numbered = tuple[int, Row]  # with its line


def as_datetime(time: dt.date) -> dt.datetime:
    return time if isinstance(time, dt.datetime) else dt.datetime(time.year, time.month, time.day)


def instant(time: Any) -> float | None:
    """A time as a number that orders it, or None for text."""
    if isinstance(time, dt.date):
        time = as_datetime(time)
        return (time.replace(tzinfo=None) - _EPOCH - (time.utcoffset() or dt.timedelta(0))).total_seconds()
    return None if time is None or isinstance(time, str) else time


def _from_digits(layout: str, text: str) -> dt.date:
    time = dt.datetime.strptime(text, layout)
    return time if "%H" in layout else time.date()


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


class TimeColumns:
    """`columns` hold the time, and `read` makes it from a row: a date, a datetime, a number or text."""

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
        self._make = self._maker()
        if not sheet.options.time:
            self._take_time_of_day([j for j in free if j not in self.counters])
        self.name = sheet.labels[self.columns[0]] if len(self.columns) == 1 else ""
        self.counters += self._second_clocks([j for j in free if j not in self.columns])

    def _ticks(self) -> list[float]:
        return [tick for row in self.sheet.sample[:200] if (tick := instant(self.peek(row))) is not None]

    def _day_parts(self, j: int) -> list[str]:
        """The parts of a time that a column of whole numbers might be."""
        values = self._numbers(j) if self.sheet.kinds[j] == "number" else []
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
                self._make = self._maker({part: j})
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
                part = next((part for part, names in _PARTS.items() if label in names.split()), None)
                if part:
                    told = all(float(row[j]) == getattr(as_datetime(time), part) for row, time in rows)
                elif j - 1 in found and len(first) == 4 and self._day_parts(j) == ["hhmm"]:
                    told = True
                else:
                    dated_by = self._calendar(j) if len(first) >= 8 else None
                    lags = [(instant(dated_by(row[j])) or 0) - (instant(time) or 0) for row, time in rows if dated_by]
                    told = bool(lags) and max(map(abs, lags)) < 32 * 86_400
                found += [j] * told
        return found

    def _numbers(self, j: int) -> list[float]:
        found = (cells.number(row[j], self.sheet.decimal or ".") for row in self.sheet.sample)
        return [value for value in found if value is not None and math.isfinite(value)]

    def _counts(self, j: int) -> bool:
        values = self._numbers(j) if self.sheet.kinds[j] == "number" and any(self.sheet.labels) else []
        return bool(values) and sum(abs(b - a) == 1 for a, b in itertools.pairwise(values)) >= 0.95 * (len(values) - 1)

    def _parts(self, columns: list[int]) -> dict[str, int]:
        """The columns that are parts of a time, from the largest on. Of two headed mm, the month is the first."""
        labels, found = {j: self.sheet.labels[j].lower() for j in columns}, dict[str, int]()

        def take(part: str, names: Any, fits: Callable[[list[float]], bool] = lambda _: True) -> bool:
            places = (j for name in names for j in columns if labels[j] == name and j not in found.values())
            if (place := next((j for j in places if fits(self._numbers(j))), None)) is not None:
                found[part] = place
            return place is not None

        def clock_digits(values: list[float]) -> bool:
            return bool(values) and all(v == int(v) and 0 <= v <= 2400 and v % 100 < 60 for v in values)

        dated = self.sheet.kinds[columns[0]] == "date"
        if not dated and take("year", _PARTS["year"].split()):
            dated = (
                take("day", _PARTS["day"].split())
                if take("month", _PARTS["month"].split())
                else take("doy", _DAY_OF_YEAR)
            )
        if (
            dated
            and not take("hhmm", _HHMM[:5], clock_digits)
            and not take("hhmm", [*_HHMM[5:], "hour"], lambda v: clock_digits(v) and max(v) >= 100)
        ):
            all(
                take(part, _PARTS[part].split(), lambda v: max(v, default=0) <= 60)
                for part in ("hour", "minute", "second")
            )
        return found

    def _ordered(self, j: int) -> bool:
        steps = [b - a for a, b in itertools.pairwise(self._numbers(j))]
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
            return [j] if whole else [j, *(clocks or self._parts([j, *free]).values())]
        if len(parts := self._parts(free) if free else {}) > 1:
            return [*parts.values(), *(clocks if [*parts][-1] in ("day", "doy") else [])]
        numeric = [j for j in free if sheet.kinds[j] == "number"]
        for j in numeric:
            if _TIME_NAME.fullmatch(sheet.labels[j]) or j == free[0] and not sheet.labels[j]:
                sure = _SURE_TIME.fullmatch(sheet.labels[j]) and sheet.labels[j] != "T" and len(free) > 1
                if (
                    sure
                    and (self._ordered(j) or j == free[0] or self._calendar(j))
                    or self._ordered(j)
                    and self._calendar(j)
                ):
                    return [j, *clocks]
        for j in numeric if len(numeric) > 1 else ():  # digits that are all dates, and go by a step, under any heading
            if (
                (compact := self._compact(j, False))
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

    def _compact(self, j: int, months: bool) -> Callable[[str], Any] | None:
        """For digits such as 20240131 or 2024013123. Six are a month only if the heading says so, or a year turns."""
        texts = [row[j] for row in self.sheet.sample[:200] if row[j]]
        months |= any(a.endswith("12") and b.endswith("01") for a, b in itertools.pairwise(texts))
        for digits, layout in (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (6, "%Y%m"):
            pattern = "".join(
                ["(18|19|20)\\d\\d(0[1-9]|1[0-2])", "[0-3]\\d", "[0-2]\\d", "[0-5]\\d", "[0-5]\\d"][: digits // 2 - 2]
            )
            if texts and all(re.fullmatch(pattern, text) for text in texts) and (digits > 6 or months):
                return functools.partial(_from_digits, layout)
        return None

    def _calendar(self, j: int) -> Callable[[str], Any] | None:
        """How a column of numbers stands for dates, if it does."""
        sheet, values = self.sheet, self._numbers(j)
        texts, label = [row[j] for row in sheet.sample[:50] if row[j]], sheet.labels[j].lower()
        if not values:
            return None
        size = statistics.median_low(values)

        def value(text: str) -> Any:
            return int(text) if text.isdigit() else cells.number(text, sheet.decimal or ".")

        if compact := self._compact(j, label in ("date", "period")):
            return compact
        for unit in 1, 10**3, 10**6, 10**9:
            if 3e8 * unit < size < 4.2e9 * unit:
                return lambda text: (
                    _EPOCH.replace(tzinfo=dt.UTC) + dt.timedelta(microseconds=value(text) * 10**6 // unit)
                )  # noqa: B023
        minutes = all(abs(1440 * v - round(1440 * v)) < 0.02 for v in values[:50]) and not all(
            v.is_integer() for v in values[:50]
        )
        days = minutes or {b - a for a, b in itertools.pairwise(values)} in ({1.0}, {7.0}, {1.0, 3.0})
        recent = label == "timestamp" and 25_000 < size < 60_000 or label == "time" and days and 36_500 < size < 51_000
        if recent or "date" in label and 10_000 < size < 80_000:  # a spreadsheet's day number
            zero = (dt.date if all(map(str.isdigit, texts)) else dt.datetime)(1899, 12, 30)
            return lambda text: (
                zero
                + dt.timedelta(seconds=(60 * round(1440 * value(text)) if minutes else round(86_400 * value(text))))
            )
        if label == "year" and all(re.fullmatch(r"[12]\d{3}", text) for text in texts):
            return lambda text: dt.date(int(text), 1, 1)
        return None

    def _maker(self, given: dict[str, int] | None = None) -> Callable[[list[str]], Any]:
        sheet, columns = self.sheet, self.columns
        if not columns:
            return lambda row: None
        first, clocks = columns[0], [j for j in columns[1:] if sheet.kinds[j] == "clock"]
        numeric = [j for j in columns if j not in clocks]
        parts = self._parts(numeric)
        dated = sheet.kinds[first] == "date" or bool(self._compact(first, False))
        if given:
            parts = given
        elif len(parts) < len(numeric) - dated and len(numeric) > 1:
            parts = dict(zip([*_PARTS][3 * dated :], numeric[dated:], strict=False))

        def join(day: Any, row: list[str]) -> Any:
            if clocks and (found := cells.clock(row[clocks[0]].strip())):
                return as_datetime(day).replace(tzinfo=found[1]) + found[0]
            if "hhmm" in parts:
                hours, minutes = divmod(int(float(row[parts["hhmm"]])), 100)
                return (
                    as_datetime(day) + dt.timedelta(hours=hours, minutes=minutes)
                    if minutes < 60 and 0 <= hours <= 24
                    else None
                )
            spans = {f"{part}s": cells.number(row[parts[part]], ".") for part in [*_PARTS][3:] if part in parts}
            if clocks or not all(value is not None and 0 <= value <= 60 for value in spans.values()):
                return None
            return as_datetime(day) + dt.timedelta(**spans) if spans else day  # type: ignore[arg-type]

        if "doy" in parts:

            def nth_day(row: list[str]) -> Any:
                number, first = (
                    float(row[parts["doy"]]),
                    dt.date(cells.year(row[parts["year"]].strip().removesuffix(".0")), 1, 1),
                )
                if not 1 <= number < 366 + calendar.isleap(first.year):
                    raise ValueError(number)
                if len(parts) > 2 or clocks or not fractional:
                    return join(first + dt.timedelta(int(number) - 1), row)
                return as_datetime(first) + dt.timedelta(minutes=round(1440 * (number - 1)))

            fractional = not all(value.is_integer() for value in self._numbers(parts["doy"]))
            return nth_day
        if "month" in parts:

            def month(text: str) -> int:
                return int(float(text)) if text[:1].isdigit() else dt.datetime.strptime(text[:3], "%b").month

            def day(row: list[str]) -> dt.date:
                number = int(float(row[parts["day"]])) if "day" in parts else 1
                return dt.date(
                    cells.year(row[parts["year"]].strip().removesuffix(".0")),
                    month(row[parts["month"]].strip()),
                    number,
                )

            return lambda row: join(day(row), row)
        if sheet.kinds[first] == "date":
            if order := date_order(sheet, first, join):
                return lambda row: (day := cells.date(row[first].strip(), order)) and join(day, row)
            if sheet.options.freq or self._backwards(first):
                raise TableError(f"{sheet.source.name}: {doubt(sheet, first)}")
            sheet.warn(f"{doubt(sheet, first)}; until then times are copied as text")
        elif sheet.kinds[first] == "number":
            if dated_by := self._calendar(first):
                return lambda row: join(dated_by(row[first].strip()), row)
            return lambda row: plain(cells.number(row[first], sheet.decimal or "."))
        return lambda row: " ".join(row[j].strip() for j in columns)

    def _backwards(self, j: int) -> bool:
        ends = [instant(cells.date(row[j], "dmy")) or 0 for row in (self.sheet.sample[0], self.sheet.sample[-1])]
        return ends[0] > ends[1]

    def peek(self, row: list[str]) -> Any:
        """A row's time, or None if it has none that can be read."""
        try:
            return self._make(row)
        except (ValueError, TypeError, OverflowError):
            return None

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

    repeats = False  # whether many rows share each time


def plain(value: float | None) -> float | None:
    if value is None or not abs(value) < 1e18:
        return None
    return int(value) if value == int(value) else value
