"""A table's rows, and their times."""

import datetime as dt
from collections.abc import Hashable
from typing import Any, NamedTuple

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


def plain(value: float | None) -> float | None:
    if value is None or not abs(value) < 1e18:
        return None
    return int(value) if value == int(value) else value
