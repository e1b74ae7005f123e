"""How the cells of a row spell its time."""

import calendar
import datetime as dt
import functools
import itertools
import math
import re
import statistics
from collections.abc import Callable
from typing import Any

from ....errors import TableError
from ....stream.time.stamps import UTC_EPOCH
from .. import cells
from ..sheet import Sheet
from ..times import as_datetime, instant, plain
from .order import date_order, doubt

Maker = Callable[[list[str]], Any]  # a row's time, or None. It may also raise

PARTS = {"year": "year yr yyyy yy", "month": "month mon mo mm", "day": "day dd dy da", "hour": "hour hr hh"}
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
PARTS |= {"minute": "minute min mn mm mi", "second": "second sec ss"}


def _from_digits(layout: str, text: str) -> dt.date:
    time = dt.datetime.strptime(text, layout)
    return time if "%H" in layout else time.date()


def numbers(sheet: Sheet, j: int) -> list[float]:
    found = (cells.number(row[j], sheet.decimal or ".") for row in sheet.sample)
    return [value for value in found if value is not None and math.isfinite(value)]


def find_parts(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    """The columns that are parts of a time, from the largest on. Of two headed mm, the month is the first."""
    labels, found = {j: sheet.labels[j].lower() for j in columns}, dict[str, int]()

    def take(part: str, names: Any, fits: Callable[[list[float]], bool] = lambda _: True) -> bool:
        places = (j for name in names for j in columns if labels[j] == name and j not in found.values())
        if (place := next((j for j in places if fits(numbers(sheet, j))), None)) is not None:
            found[part] = place
        return place is not None

    def clock_digits(values: list[float]) -> bool:
        return bool(values) and all(v == int(v) and 0 <= v <= 2400 and v % 100 < 60 for v in values)

    dated = sheet.kinds[columns[0]] == "date"
    if not dated and take("year", PARTS["year"].split()):
        dated = (
            take("day", PARTS["day"].split()) if take("month", PARTS["month"].split()) else take("doy", _DAY_OF_YEAR)
        )
    if (
        dated
        and not take("hhmm", _HHMM[:5], clock_digits)
        and not take("hhmm", [*_HHMM[5:], "hour"], lambda v: clock_digits(v) and max(v) >= 100)
    ):
        all(take(part, PARTS[part].split(), lambda v: max(v, default=0) <= 60) for part in ("hour", "minute", "second"))
    return found


def compact_dates(sheet: Sheet, j: int, months: bool) -> Callable[[str], Any] | None:
    """For digits such as 20240131 or 2024013123. Six are a month only if the heading says so, or a year turns."""
    texts = [row[j] for row in sheet.sample[:200] if row[j]]
    months |= any(a.endswith("12") and b.endswith("01") for a, b in itertools.pairwise(texts))
    for digits, layout in (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S"), (6, "%Y%m"):
        pattern = "".join(
            ["(18|19|20)\\d\\d(0[1-9]|1[0-2])", "[0-3]\\d", "[0-2]\\d", "[0-5]\\d", "[0-5]\\d"][: digits // 2 - 2]
        )
        if texts and all(re.fullmatch(pattern, text) for text in texts) and (digits > 6 or months):
            return functools.partial(_from_digits, layout)
    return None


def numbered_dates(sheet: Sheet, j: int) -> Callable[[str], Any] | None:
    """How a column of numbers stands for dates, if it does."""
    values = numbers(sheet, j)
    texts, label = [row[j] for row in sheet.sample[:50] if row[j]], sheet.labels[j].lower()
    if not values:
        return None
    size = statistics.median_low(values)

    def value(text: str) -> Any:
        return int(text) if text.isdigit() else cells.number(text, sheet.decimal or ".")

    if compact := compact_dates(sheet, j, label in ("date", "period")):
        return compact
    for unit in 1, 10**3, 10**6, 10**9:
        if 3e8 * unit < size < 4.2e9 * unit:
            return lambda text: UTC_EPOCH + dt.timedelta(microseconds=value(text) * 10**6 // unit)  # noqa: B023
    minutes = all(abs(1440 * v - round(1440 * v)) < 0.02 for v in values[:50]) and not all(
        v.is_integer() for v in values[:50]
    )
    days = minutes or {b - a for a, b in itertools.pairwise(values)} in ({1.0}, {7.0}, {1.0, 3.0})
    recent = label == "timestamp" and 25_000 < size < 60_000 or label == "time" and days and 36_500 < size < 51_000
    if recent or "date" in label and 10_000 < size < 80_000:  # a spreadsheet's day number
        zero = (dt.date if all(map(str.isdigit, texts)) else dt.datetime)(1899, 12, 30)
        return lambda text: (
            zero + dt.timedelta(seconds=(60 * round(1440 * value(text)) if minutes else round(86_400 * value(text))))
        )
    if label == "year" and all(re.fullmatch(r"[12]\d{3}", text) for text in texts):
        return lambda text: dt.date(int(text), 1, 1)
    return None


def _with_time_of_day(parts: dict[str, int], clock: int | None, day: Any, row: list[str]) -> Any:
    if clock is not None:
        found = cells.clock(row[clock].strip())
        return found and as_datetime(day).replace(tzinfo=found[1]) + found[0]
    if "hhmm" in parts:
        hours, minutes = divmod(int(float(row[parts["hhmm"]])), 100)
        sound = minutes < 60 and 0 <= hours <= 24
        return as_datetime(day) + dt.timedelta(hours=hours, minutes=minutes) if sound else None
    spans: Any = {f"{part}s": cells.number(row[parts[part]], ".") for part in [*PARTS][3:] if part in parts}
    if not all(value is not None and 0 <= value <= 60 for value in spans.values()):
        return None
    return as_datetime(day) + dt.timedelta(**spans) if spans else day


def _year(parts: dict[str, int], row: list[str]) -> int:
    return cells.year(row[parts["year"]].strip().removesuffix(".0"))


def _nth_day(parts: dict[str, int], fractional: bool, row: list[str]) -> dt.date:
    number, first = float(row[parts["doy"]]), dt.date(_year(parts, row), 1, 1)
    if not 1 <= number < 366 + calendar.isleap(first.year):
        raise ValueError(number)
    if fractional:
        return as_datetime(first) + dt.timedelta(minutes=round(1440 * (number - 1)))
    return first + dt.timedelta(int(number) - 1)


def _day_of_month(parts: dict[str, int], row: list[str]) -> dt.date:
    text = row[parts["month"]].strip()
    month = int(float(text)) if text[:1].isdigit() else dt.datetime.strptime(text[:3], "%b").month
    return dt.date(_year(parts, row), month, int(float(row[parts["day"]])) if "day" in parts else 1)


def _roles(sheet: Sheet, columns: list[int]) -> dict[str, int]:
    """By their headings, or else by their order."""
    parts = find_parts(sheet, columns)
    dated = sheet.kinds[columns[0]] == "date" or bool(compact_dates(sheet, columns[0], False))
    if len(parts) < len(columns) - dated and len(columns) > 1:
        return dict(zip([*PARTS][3 * dated :], columns[dated:], strict=False))
    return parts


def _runs_backwards(sheet: Sheet, j: int) -> bool:
    first, last = (instant(cells.date(row[j], "dmy")) or 0 for row in (sheet.sample[0], sheet.sample[-1]))
    return first > last


def maker(sheet: Sheet, columns: list[int], parts: dict[str, int] | None = None) -> Maker:
    """For the time in these columns. `parts` says which part of it each one is, if that is known."""
    if not columns:
        return lambda row: None
    first, clocks = columns[0], [j for j in columns[1:] if sheet.kinds[j] == "clock"]
    parts = parts or _roles(sheet, [j for j in columns if j not in clocks])
    join = functools.partial(_with_time_of_day, parts, clocks[0] if clocks else None)
    if "doy" in parts:
        fractional = len(parts) == 2 and not clocks and not all(map(float.is_integer, numbers(sheet, parts["doy"])))
        return lambda row: join(_nth_day(parts, fractional, row), row)
    if "month" in parts:
        return lambda row: join(_day_of_month(parts, row), row)
    if sheet.kinds[first] == "date":
        if order := date_order(sheet, first, join):
            return lambda row: (day := cells.date(row[first].strip(), order)) and join(day, row)
        if sheet.options.freq or _runs_backwards(sheet, first):
            raise TableError(f"{sheet.source.name}: {doubt(sheet, first)}")
        sheet.warn(f"{doubt(sheet, first)}; until then times are copied as text")
    elif sheet.kinds[first] == "number":
        if dated_by := numbered_dates(sheet, first):
            return lambda row: join(dated_by(row[first].strip()), row)
        return lambda row: plain(cells.number(row[first], sheet.decimal or "."))
    return lambda row: " ".join(row[j].strip() for j in columns)
