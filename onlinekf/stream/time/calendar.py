"""The one calendar: periods, numbered by consecutive integers."""

import calendar
import datetime as dt
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...runtime.pointers import Array
from .stamps import DAY, EPOCH, MICROSECOND, Dress, Times, as_dates, instants, offsets

_MONDAY = -3 * DAY  # 29 December 1969
_MONTH_NAMES = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_DAY_NAMES = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
_MONTHS = {"mo": 1, "q": 3, "y": 12} | {
    business + unit + side: months
    for unit, months in {"M": 1, "Q": 3, "Y": 12, "A": 12}.items()
    for business in ("", "B")
    for side in ("", "S", "E")
}
_SPANS = {"us": 1.0, "U": 1.0, "ms": 1e3, "L": 1e3, "s": 1e6, "S": 1e6, "min": 6e7, "m": 6e7, "T": 6e7}
_SPANS |= {"h": 36e8, "H": 36e8, "d": DAY, "D": DAY, "w": 7 * DAY, "W": 7 * DAY}
_PART = r"(\d{1,9}(?:\.\d+)?)? ?([A-Za-z]+)"
_YEAR = 365.2425 * DAY


def plain_freq(freq: Any) -> Any:
    """A pandas offset as its text, and any timedelta as Python's own, so that they can be saved."""
    if isinstance(freq, np.timedelta64):
        return freq.astype("timedelta64[us]").item()
    if isinstance(freq, dt.timedelta):
        return dt.timedelta(freq.days, freq.seconds, freq.microseconds)
    return getattr(freq, "freqstr", freq)


def weekday(local: Any) -> Any:
    """From 0 for Monday."""
    return (local - _MONDAY) // DAY % 7


def _month_start(months: Any) -> Array:
    return np.asarray(months, np.int64).astype("datetime64[M]").astype("datetime64[us]").astype(float)


class Frequency:
    """A grid of periods: "15min", "h", "D", "B" (weekdays), "W", "M", "Q", "Y" and so on, or a timedelta.

    Periods under a day are counted in UTC if the time has a zone, so a clock change skips none. Longer ones
    follow the local calendar. A number is a grid for times that are plain numbers.
    """

    def __init__(self, freq: Any) -> None:
        self.freq = freq = plain_freq(freq)
        self.months, self.weekdays, self.step, self._shift = 0, 0, 0.0, 0
        self.numeric = isinstance(freq, int | float) and not isinstance(freq, bool)
        if self.numeric or isinstance(freq, dt.timedelta):
            self.step = float(freq) if self.numeric else freq / MICROSECOND
        elif isinstance(freq, str):
            self._parse(*freq.partition("-")[::2])
        if not (self.months or self.weekdays or 0 < self.step < np.inf):
            raise ValueError(f"freq must be like '10s', '15min', 'h', 'D', 'B', 'W', 'M', 'Q' or 'Y', not {freq!r}")
        self.even = self.step > 0  # whether all periods are of one length
        self.intraday = self.numeric or bool(self.step % DAY)
        self._origin = _MONDAY + self._shift * DAY if not self.step % (7 * DAY) and not self.numeric else 0.0
        self.step = self.step or self.months * _YEAR / 12 or self.weekdays * DAY * 7 / 5

    def _parse(self, text: str, anchor: str) -> None:
        parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+".replace("]+", "]++"), text) else []
        count, unit = (float(parts[0][0] or 1), parts[0][1]) if len(parts) == 1 else (0.0, "")
        if count.is_integer() and unit in _MONTHS and anchor in ("", *_MONTH_NAMES):
            self.months = int(count) * _MONTHS[unit]
            self._shift = (_MONTH_NAMES.index(anchor) + (not unit.endswith("S"))) % _MONTHS[unit] if anchor else 0
        elif count.is_integer() and unit == "B" and not anchor:
            self.weekdays = int(count)
        elif all(unit in _SPANS for _, unit in parts) and (not anchor or unit == "W" and anchor in _DAY_NAMES):
            self.step = float(round(sum(float(count or 1) * _SPANS[unit] for count, unit in parts)))
            self._shift = (_DAY_NAMES.index(anchor) + 1) % 7 if anchor else 0

    def __str__(self) -> str:
        if not self.even or self.numeric:
            return f"{self.freq:g}" if self.numeric else self.freq
        unit = next(unit for unit in ("W", "D", "h", "min", "s", "ms", "us") if not self.step % _SPANS[unit])
        return f"{self.step / _SPANS[unit]:.0f}{unit}"

    def count(self, utc: Any, local: Any) -> Any:
        """The period that holds a time, or each of an array of times. A weekend belongs to its Friday."""
        if self.numeric:
            return (utc / self.step + 0.5) // 1
        if self.even:
            return ((utc if self.intraday else local) - self._origin) // self.step
        if self.months:
            return (as_dates(local).astype("datetime64[M]").astype(np.int64) + 12 * 1970 - self._shift) // self.months
        day = weekday(local)
        return ((local - _MONDAY) // (7 * DAY) * 5 + day - (day > 4) * (day - 4)) // self.weekdays

    def number(self, time: dt.datetime) -> int:
        return int(self.count(*instants(time)))

    def start(self, number: int) -> dt.datetime:
        """When a period begins."""
        if self.months:
            year, month = divmod(number * self.months + self._shift, 12)
            return dt.datetime(year, month + 1, 1)
        if self.weekdays:
            week, day = divmod(number * self.weekdays, 5)
            return EPOCH + dt.timedelta(7 * week + day - 3)
        return EPOCH + (int(self._origin) + number * int(self.step)) * MICROSECOND

    def label(self, number: int) -> dt.date:
        """Its start, as a plain date if periods are whole days."""
        return self.start(number) if self.intraday else self.start(number).date()

    def after(self, utc: float, local: float, steps: Array, dress: Dress) -> Times:
        """The times so many periods after one, each at the same place in its period."""
        if self.intraday:
            later = utc + steps * self.step
            return Times(later, later + offsets(dress.zone, later), dress)
        if self.even:
            later = local + steps * self.step
        elif self.weekdays:
            week, day = np.divmod(Frequency("B").count(utc, local) + steps * self.weekdays, 5)
            later = _MONDAY + (7 * week + day) * DAY + local % DAY
        else:
            time = as_dates(local).item()
            months = (time.year - 1970) * 12 + time.month - 1 + steps * self.months
            first, last = _month_start(months), _month_start(months + 1) - DAY
            at_end = time.day == calendar.monthrange(time.year, time.month)[1] or "E" in self.freq[:4].partition("-")[0]
            later = last if at_end else np.minimum(first + (time.day - 1) * DAY, last)
            if "B" in self.freq.partition("-")[0]:  # the month's last business day, or its first
                later, day = (last, weekday(last)) if time.day > 15 else (first, weekday(first))
                later = later + DAY * (day > 4) * (4 - day if time.day > 15 else 7 - day)
            later = later + local % DAY
        return Times(later - offsets(dress.zone, later - offsets(dress.zone, later)), later, dress)

    def rows_in(self, other: "Frequency") -> float:
        """How many of these periods the other lasts, on average."""
        rows = other.step / self.step if not (self.weekdays and other.step == DAY) else 1.0 / self.weekdays
        return float(round(rows)) if abs(rows - round(rows)) < 1e-9 * rows else rows

    def cycles(self) -> list[float]:
        """The rows in a day, a week and a year; 0 if times are plain numbers."""
        return [0.0 if self.numeric else self.rows_in(cycle) for cycle in CYCLES]


CYCLES = [Frequency(name) for name in "DWY"]


def cycle_name(rows: float, grid: Frequency | None) -> str:
    """The calendar's name for so many rows, or "" if it has none."""
    return dict(zip(grid.cycles() if grid else (), ("a day", "a week", "a year"), strict=False)).get(rows, "")


def describe_seasons(seasons: Iterable[float], grid: Frequency | None) -> str:
    names = {rows: cycle_name(rows, grid) for rows in seasons}
    return ", ".join(f"{rows:g} rows" + f" ({name})" * bool(name) for rows, name in names.items()) or "none found"
