"""Times as users give them, turned into microseconds and back."""

import datetime as dt
import functools
import importlib
import importlib.util
import numbers
import re
import zoneinfo
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from ...errors import InputError, InputTypeError
from ...runtime.pointers import Array

EPOCH, MICROSECOND, DAY = dt.datetime(1970, 1, 1), dt.timedelta(microseconds=1), 86_400e6
UTC_EPOCH = EPOCH.replace(tzinfo=dt.UTC)
ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")
_SEASON = 64 * DAY  # a zone's rules are looked up this much at a time


class Dress(NamedTuple):
    """How times came, and so how they go back."""

    style: str = "datetime"  # or "date", "number", "duration", or a pandas period's frequency after "period "
    zone: str | float | None = None  # a name, or a fixed offset in microseconds
    name: Any = "time"
    indexed: bool = True  # whether they were a frame's index, and not a column
    backend: str | None = None  # the frame's library
    unit: str | None = None  # of its times, such as "ns"


class Times(NamedTuple):
    """Microseconds since 1970, in UTC and on the local clock. Times with no zone, and numbers, are the same in both."""

    utc: Array
    local: Array
    dress: Dress

    def take(self, rows: Any) -> "Times":
        return Times(self.utc[rows], self.local[rows], self.dress)

    def labels(self) -> list[Any]:
        style, zone = self.dress[:2]
        if style == "number":
            return [int(value) if value.is_integer() else value for value in self.utc.tolist()]
        if style == "duration":
            return [value * MICROSECOND for value in self.utc.tolist()]
        found = as_dates(self.local if zone is None else self.utc).tolist()
        if zone is not None:
            found = [time and time.replace(tzinfo=dt.UTC).astimezone(tzinfo(zone)) for time in found]
        if style == "datetime" and self.dress.backend == "pandas" and importlib.util.find_spec("pandas"):
            return list(map(importlib.import_module("pandas").Timestamp, found))
        if style.startswith("period"):
            return [importlib.import_module("pandas").Period(time, style[7:]) for time in found]
        return [time and time.date() for time in found] if style == "date" else found


def as_dates(microseconds: Any) -> Array:
    """As numpy's dates. NaN is no time."""
    return np.where(np.isnan(microseconds), -(2.0**63), microseconds).astype(np.int64).astype("datetime64[us]")


def to_datetime(value: Any) -> dt.datetime:
    """A date of a common type, or ISO text, as a datetime. A period stands for its end: a quarter, its last month."""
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


def instants(time: dt.datetime) -> tuple[float, float]:
    """In UTC, and on the local clock."""
    local = (time.replace(tzinfo=None) - EPOCH) / MICROSECOND
    return local - (time.utcoffset() or dt.timedelta(0)) / MICROSECOND, local


def tzinfo(zone: str | float) -> dt.tzinfo:
    return zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(zone * MICROSECOND)


def _zone(time: dt.datetime) -> str | float | None:
    """The name of a zone of zoneinfo, pytz or dateutil; else the offset."""
    for attribute in "key", "zone", "_filename":
        if isinstance(name := getattr(time.tzinfo, attribute, None), str):
            try:
                return zoneinfo.ZoneInfo(name.rpartition("zoneinfo/")[2]).key
            except (ValueError, LookupError, OSError):
                break
    return None if (offset := time.utcoffset()) is None else offset / MICROSECOND


@functools.lru_cache(4096)
def _rules(zone: str, season: int) -> tuple[tuple[float, float], ...]:
    """From when each offset holds, within one stretch of time."""

    def offset(second: int) -> float:
        time = UTC_EPOCH + dt.timedelta(seconds=min(max(second, -62_000_000_000), 253_000_000_000))
        return (time.astimezone(tzinfo(zone)).utcoffset() or dt.timedelta(0)) / MICROSECOND

    first, week = int(season * _SEASON / 1e6), 8 * 86_400
    found = [(first * 1e6, offset(first))]
    for low in range(first, first + int(_SEASON / 1e6), week):
        if offset(high := low + week) != found[-1][1]:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == found[-1][1] else (low, middle)
            found.append((high * 1e6, offset(high)))
    return tuple(found)


def offsets(zone: str | float | None, utc: Array) -> Array:
    """The local clock less UTC, at each instant."""
    if not isinstance(zone, str) or not len(utc):
        return np.full(len(utc), zone if isinstance(zone, float) else 0.0)
    rules = np.array([rule for season in np.unique(utc // _SEASON).tolist() for rule in _rules(zone, int(season))])
    return rules[np.searchsorted(rules[:, 0], utc, "right") - 1, 1]


def next_change(zone: str | float | None, utc: float) -> float:
    """An instant after `utc`, before which the zone's offset stays as it is."""
    if not isinstance(zone, str):
        return np.inf
    season = int(utc // _SEASON)
    later = [*_rules(zone, season)[1:], *_rules(zone, season + 1)[1:]]
    return next((start for start, _ in later if start > utc), (season + 2) * _SEASON)


def is_date(value: Any) -> bool:
    """Whether a cell is a date, a pandas period, or a date in ISO text."""
    if isinstance(value, str):
        return bool(ISO.fullmatch(value))
    return isinstance(value, dt.date | np.datetime64) or hasattr(value, "end_time")


def _from_datetimes(values: list[dt.datetime], dress: Dress) -> Times | None:
    """The quick way, if all have one offset or none has a zone."""
    if len(moves := set(map(dt.datetime.utcoffset, values))) > 1:
        return None
    offset = moves.pop()
    epoch = EPOCH if offset is None else UTC_EPOCH
    utc = np.array([(value - epoch) / MICROSECOND for value in values])
    local = utc + offset / MICROSECOND if offset else utc
    return Times(utc, local, dress._replace(style="datetime", zone=_zone(values[-1])))


def _from_objects(values: list[Any], dress: Dress) -> Times:
    first, pairs, zones = values[0] if values else 0, [], []
    if isinstance(first, numbers.Real) and not isinstance(first, bool):
        if not all(isinstance(value, numbers.Real) for value in values):
            raise InputTypeError("the times must all be numbers, or none of them")
        return _from_array(np.array(values, float), dress)
    if isinstance(first, dt.timedelta | np.timedelta64):
        return _from_array(np.array(values, "timedelta64[us]"), dress)
    if len(values) > 8 and set(map(type, values)) == {dt.datetime} and (found := _from_datetimes(values, dress)):
        return found
    for row, value in enumerate(values):
        try:
            time = to_datetime(value.start_time if hasattr(value, "end_time") else value)
        except (TypeError, ValueError) as error:
            raise InputTypeError(f"bad time{f' in row {row}' * (len(values) > 1)}: {error}") from None
        pairs.append(instants(time))
        zones.append(time.tzinfo is None)
    if len(set(zones)) > 1:
        raise InputError("some times have a zone, and some have none")
    period = getattr(first, "freqstr", None) if hasattr(first, "end_time") else None
    style = f"period {period}" if period else "date" if type(first) is dt.date else "datetime"
    utc, local = np.array(pairs).T
    return Times(utc, local, dress._replace(style=style, zone=_zone(time)))


def _from_array(values: Array, dress: Dress) -> Times:
    if values.dtype.kind == "m":  # durations are times since 1970
        values, dress = np.datetime64(0, "us") + values, dress._replace(style="duration")
    dated = values.dtype.kind == "M"
    if (absent := np.isnat(values) if dated else ~np.isfinite(values)).any():
        raise InputError(f"the time of row {absent.argmax()} is missing")
    utc = (values.astype("datetime64[us]").astype(np.int64) if dated else values).astype(float)
    return Times(utc, utc + offsets(dress.zone, utc), dress if dated else dress._replace(style="number"))


def read_times(values: Any, dress: Dress = Dress()) -> Times:  # noqa: B008
    """From a pandas index, a series, an array or a list."""
    if isinstance(values, Times):
        return values
    pandas = nw.dependencies.get_pandas()
    if pandas and isinstance(values, pandas.Series | pandas.Index):
        index = pandas.Index(values)
        if isinstance(index, pandas.PeriodIndex):
            return _from_array(index.start_time.to_numpy(), dress._replace(style=f"period {index.freqstr}"))
        if isinstance(index, pandas.DatetimeIndex) and len(index):
            zone = None if index.tz is None or index.hasnans else _zone(index[-1])
            utc = index if index.tz is None else index.tz_convert(None)
            return _from_array(utc.to_numpy(), dress._replace(zone=zone, unit=index.unit))
        values = index.to_numpy()
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and not series.null_count() and len(series):
        if series.dtype == nw.Date:
            return _from_array(series.cast(nw.Datetime("us")).to_numpy(), dress._replace(style="date"))
        if series.dtype == nw.Datetime:
            zone = _zone(series[-1:].to_list()[0])
            return _from_array(
                series.dt.timestamp("us").to_numpy().astype("datetime64[us]"),
                dress._replace(zone=zone, unit=getattr(series.dtype, "time_unit", None)),
            )
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "Mmiuf":
        return _from_array(values, dress)
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise InputTypeError(f"t must hold one time for each row, or name a column, not {values!r:.80}")
    return _from_objects(as_list(values), dress)


def as_list(values: Any) -> list[Any]:
    """Plain values from a series, an array of numpy or Arrow, or any iterable."""
    if isinstance(values, np.ndarray):
        return values.astype("datetime64[us]" if values.dtype.kind == "M" else values.dtype, copy=False).tolist()
    for method in "to_pylist", "to_list":
        if hasattr(values, method):
            return getattr(values, method)()
    return list(values)
