"""Calendar periods, numbered by consecutive integers."""

import datetime as dt
import re
from typing import Any

import numpy as np

_EPOCH = dt.datetime(1970, 1, 1)
_MONDAY = dt.datetime(1969, 12, 29)
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "mo": 1, "Q": 3, "QS": 3, "QE": 3, "Y": 12, "YS": 12, "YE": 12, "A": 12}
_SPANS = {"us": "microseconds", "ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "d": "days"}
_SPANS |= {"S": "seconds", "T": "minutes", "H": "hours", "D": "days", "w": "weeks", "W": "weeks"}


def to_datetime(value: Any) -> dt.datetime:
    """A date of any common type, or ISO text, as a naive datetime. A quarter stands for its last month."""
    if hasattr(value, "end_time"):  # a pandas Period
        value = value.end_time.floor("us")
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        if quarter := re.fullmatch(r"(\d{4})[- ]?[Qq]([1-4])", value):
            return dt.datetime(int(quarter[1]), 3 * int(quarter[2]), 1)
        try:
            value = dt.datetime.fromisoformat(value + {4: "-01-01", 7: "-01"}.get(len(value), ""))
        except ValueError:
            raise ValueError(f"{value!r} is not a date such as '2024-03-31', '2024-03' or '2024Q1'") from None
    if isinstance(value, dt.datetime) and value == value:
        return dt.datetime.combine(value.date(), value.timetz())
    if isinstance(value, dt.date) and value == value:
        return dt.datetime(value.year, value.month, value.day)
    raise TypeError(f"a date is needed, not {value!r}")


class Frequency:
    """A grid of periods: "15min", "h", "D", "B" (weekdays), "W", "M", "Q", "Y" and so on, or a timedelta.

    Periods under a day are counted in UTC if the time has a zone, so a clock change skips none. Longer ones
    follow the local calendar.
    """

    def __init__(self, freq: str | dt.timedelta) -> None:
        self.months, self.weekdays, self.span = 0, 0, dt.timedelta(0)
        if isinstance(freq, dt.timedelta):
            self.span = freq
        elif isinstance(freq, str) and (found := re.fullmatch(r"(\d{0,6}) ?([A-Za-z]+)", freq)):
            count, unit = int(found[1] or 1), found[2]
            self.months, self.weekdays = count * _MONTHS.get(unit, 0), count * (unit == "B")
            self.span = dt.timedelta(**{_SPANS[unit]: count}) if unit in _SPANS else self.span
        if not (self.months or self.weekdays or self.span > dt.timedelta(0)):
            raise ValueError(f"freq must be like '10s', '15min', 'h', 'D', 'B', 'W', 'M', 'Q' or 'Y', not {freq!r}")
        self.intraday = bool(self.span % dt.timedelta(1))
        self._origin = _MONDAY if not self.span % dt.timedelta(7) else _EPOCH

    def number(self, time: dt.datetime) -> int:
        """The period that holds a time. A weekend belongs to its Friday."""
        if self.months:
            return (12 * time.year + time.month - 1) // self.months
        since = time.replace(tzinfo=None) - self._origin
        if self.weekdays:
            return (since.days // 7 * 5 + min(since.days % 7, 4)) // self.weekdays
        return (since - (self.intraday and time.utcoffset() or dt.timedelta(0))) // self.span

    def start(self, number: int) -> dt.datetime:
        """When a period begins."""
        if self.months:
            year, month = divmod(number * self.months, 12)
            return dt.datetime(year, month + 1, 1)
        if self.weekdays:
            week, day = divmod(number * self.weekdays, 5)
            return _MONDAY + dt.timedelta(7 * week + day)
        return self._origin + number * self.span

    def label(self, number: int) -> dt.date:
        """Its start, as a plain date if periods are whole days."""
        return self.start(number) if self.intraday else self.start(number).date()
