"""A sheet's time: which columns hold it, and how they are spelt."""

import datetime as dt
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
_PARTS |= {"minute": "minute min mn", "second": "second sec ss"}
_TIME_NAME = re.compile(
    r"(?i)(.*[ _.])?(t|ts|time|date|datetime|timestamp|epoch|unix|unixtime|period|year|step)([ _(\[].*)?"
)
_SURE_TIME = re.compile(
    r"(?i)(t|ts|time|date|datetime|timestamp|epoch|period|year|step)([ _]?[(\[]?(s|ms|sec|seconds|h|utc)[)\]]?)?"
)
_COUNTER = re.compile(r"(?i)|no\.?|nr|#|id|idx|index|row|unnamed: 0")
_EPOCH = dt.datetime(1970, 1, 1)


class Row(NamedTuple):
    """One step of a table: its time, if there is one; each channel's value or NaN; and its key, if asked for."""

    time: Any
    values: Any
    key: Hashable = None


def as_datetime(time: dt.date) -> dt.datetime:
    return time if isinstance(time, dt.datetime) else dt.datetime(time.year, time.month, time.day)


def instant(time: Any) -> float | None:
    """A time as a number that orders it, or None for text."""
    if isinstance(time, dt.date):
        time = as_datetime(time)
        return (time.replace(tzinfo=None) - _EPOCH - (time.utcoffset() or dt.timedelta(0))).total_seconds()
    return None if time is None or isinstance(time, str) else time


def _unevenness(times: list[Any]) -> float:
    ticks = sorted({instant(time) or 0.0 for time in times})
    steps = [later - earlier for earlier, later in itertools.pairwise(ticks)]
    return max(steps) / statistics.median_low(steps) if steps else 1.0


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
        self.counters = [j for j in free[:2] if _COUNTER.fullmatch(sheet.labels[j]) and self._counts(j)]
        named = [sheet.index(name, "--time") for name in sheet.options.time if name != "none"]
        self.columns = named if sheet.options.time else self._find(free)
        self.name = sheet.labels[self.columns[0]] if len(self.columns) == 1 else ""
        self._make = self._maker()

    def _numbers(self, j: int) -> list[float]:
        found = (cells.number(row[j], self.sheet.decimal or ".") for row in self.sheet.sample)
        return [value for value in found if value is not None and math.isfinite(value)]

    def _counts(self, j: int) -> bool:
        values = self._numbers(j) if self.sheet.kinds[j] == "number" and any(self.sheet.labels) else []
        return bool(values) and all(abs(b - a) == 1 for a, b in itertools.pairwise(values))

    def _parts(self, columns: list[int]) -> dict[str, int]:
        labels = {self.sheet.labels[j].lower(): j for j in reversed(columns)}
        found = {
            part: labels[name] for part, names in _PARTS.items() for name in reversed(names.split()) if name in labels
        }
        wanted = [*_PARTS][3:] if self.sheet.kinds[columns[0]] == "date" else [*_PARTS]
        return {part: found[part] for part in itertools.takewhile(found.__contains__, wanted)}

    def _find(self, free: list[int]) -> list[int]:
        sheet = self.sheet
        clocks = [j for j in free if sheet.kinds[j] == "clock"][:1]
        for j in free:
            if sheet.kinds[j] == "date":
                whole = any(
                    isinstance(cells.date(row[j], "dmy") or cells.date(row[j], "mdy"), dt.datetime)
                    for row in sheet.sample[:30]
                )
                return [j] if whole else [j, *(clocks or self._parts([j, *free]).values())]
        if len(parts := self._parts(free) if free else {}) > 1:
            return [*parts.values(), *(clocks if len(parts) == 3 else [])]
        for j in free:
            if sheet.kinds[j] == "number" and (
                _TIME_NAME.fullmatch(sheet.labels[j]) or j == free[0] and not sheet.labels[j]
            ):
                steps = [b - a for a, b in itertools.pairwise(self._numbers(j))]
                ordered = max(sum(s >= 0 for s in steps), sum(s <= 0 for s in steps)) >= 0.9 * len(steps) - (
                    len(steps) > 4
                )
                sure = _SURE_TIME.fullmatch(sheet.labels[j]) and sheet.labels[j] != "T" and len(free) > 1
                if sure and (ordered or j == free[0] or self._calendar(j)) or ordered and self._calendar(j):
                    return [j, *clocks]
        texts = [j for j in free if sheet.kinds[j] == "text" and _SURE_TIME.fullmatch(sheet.labels[j])]
        return clocks or texts[:1] or self.counters[:1]

    def _calendar(self, j: int) -> Callable[[str], Any] | None:
        """How a column of numbers stands for dates, if it does."""
        sheet, values = self.sheet, self._numbers(j)
        texts, label = [row[j] for row in sheet.sample[:50] if row[j]], sheet.labels[j].lower()
        if not values:
            return None
        size = statistics.median_low(values)

        def value(text: str) -> Any:
            return int(text) if text.isdigit() else cells.number(text, sheet.decimal or ".")

        for digits, layout in (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (6, "%Y%m"):
            pattern = "".join(
                ["(19|20)\\d\\d(0[1-9]|1[0-2])", "[0-3]\\d", "[0-2]\\d", "[0-5]\\d", "[0-5]\\d"][: digits // 2 - 2]
            )
            if all(re.fullmatch(pattern, text) for text in texts) and (digits > 6 or label in ("date", "period")):
                return lambda text: (time := dt.datetime.strptime(text, layout)).date() if digits < 10 else time  # noqa: B023, F821
        for unit in 1, 10**3, 10**6, 10**9:
            if 3e8 * unit < size < 4.2e9 * unit:
                return lambda text: (
                    _EPOCH.replace(tzinfo=dt.UTC) + dt.timedelta(microseconds=value(text) * 10**6 // unit)
                )  # noqa: B023
        if "date" in label and 10_000 < size < 80_000:  # a spreadsheet's day number
            zero = (dt.date if all(map(str.isdigit, texts)) else dt.datetime)(1899, 12, 30)
            return lambda text: zero + dt.timedelta(seconds=round(86_400 * value(text)))
        if label == "year" and all(re.fullmatch(r"[12]\d{3}", text) for text in texts):
            return lambda text: dt.date(int(text), 1, 1)
        return None

    def _maker(self) -> Callable[[list[str]], Any]:
        sheet, columns = self.sheet, self.columns
        if not columns:
            return lambda row: None
        first, clocks = columns[0], [j for j in columns[1:] if sheet.kinds[j] == "clock"]
        numeric = [j for j in columns if j not in clocks]
        parts = self._parts(numeric)
        if len(parts) < len(numeric) - (sheet.kinds[first] == "date") and len(numeric) > 1:
            dated = sheet.kinds[first] == "date"
            parts = dict(zip([*_PARTS][3 * dated :], numeric[dated:], strict=False))

        def join(day: Any, row: list[str]) -> Any:
            if clocks and (found := cells.clock(row[clocks[0]].strip())):
                return as_datetime(day).replace(tzinfo=found[1]) + found[0]
            spans = {f"{part}s": cells.number(row[parts[part]], ".") for part in [*_PARTS][3:] if part in parts}
            if clocks or not all(value is not None and 0 <= value <= 60 for value in spans.values()):
                return None
            return as_datetime(day) + dt.timedelta(**spans) if spans else day  # type: ignore[arg-type]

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
            if calendar := self._calendar(first):
                return lambda row: join(calendar(row[first].strip()), row)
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

    repeats = False  # whether many rows share each time


def plain(value: float | None) -> float | None:
    if value is None or not abs(value) < 1e18:
        return None
    return int(value) if value == int(value) else value
