"""A row's key and time, on their way through pandas.

pandas rounds whole numbers beside a null, and moves times by the zone, so it sees neither. A key travels as its
`identity`, a time as its `tick`, and `nulls` says which was missing. `key` and `time` go along only where those cannot
stand for them.
"""

import decimal
import re
import zoneinfo
from collections.abc import Callable
from typing import Any

from pyspark.sql import DataFrame, functions, types

_DAY = 86_400 * 10**6
_JAVA_ZONES = {  # the short names that Java knows, and the zone database does not
    "ACT": "Australia/Darwin", "AET": "Australia/Sydney", "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo", "AST": "America/Anchorage", "BET": "America/Sao_Paulo", "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare", "CNT": "America/St_Johns", "CST": "America/Chicago", "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa", "ECT": "Europe/Paris", "IET": "America/Indiana/Indianapolis", "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo", "MIT": "Pacific/Apia", "NET": "Asia/Yerevan", "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi", "PNT": "America/Phoenix", "PRT": "America/Puerto_Rico", "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh", "EST": "-05:00", "MST": "-07:00", "HST": "-10:00",
}  # fmt: skip


def named(name: str) -> Any:
    return functions.col("`" + name.replace("`", "``") + "`")


def _as_number(column: Any, kind: types.DataType) -> tuple[Any, Callable[[Any], Any]] | None:
    """A column as numbers that pandas cannot change, with dates in microseconds; and the way back."""
    epoch = functions.expr("timestamp_ntz'1970-01-01 00:00:00'")
    if isinstance(kind, types.TimestampType):
        return functions.unix_micros(column), functions.timestamp_micros
    if isinstance(kind, types.TimestampNTZType):
        return (
            ((column - epoch).cast("decimal(20, 6)") * 10**6).cast("long"),
            lambda ticks: (
                epoch
                + functions.make_dt_interval(
                    (ticks / _DAY).cast("int"),
                    secs=(ticks % _DAY).cast("decimal(18, 0)") * functions.lit(decimal.Decimal("1e-6")),
                )
            ),
        )
    if isinstance(kind, types.DateType):
        return functions.unix_date(column).cast("long") * _DAY, lambda ticks: functions.date_from_unix_date(
            (ticks / _DAY).cast("int")
        )
    return (column.cast("long"), lambda ticks: ticks.cast(kind)) if isinstance(kind, types.IntegralType) else None


def session_zone(frame: DataFrame) -> str | float | None:
    name = str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
    name = _JAVA_ZONES.get(name, name)
    if offset := re.fullmatch(r"(?:GMT|UTC?)?([+-])(\d\d?)(?::?(\d\d?))?(?::?(\d\d))?", name):
        hours, minutes, seconds = (int(part or 0) for part in offset.group(2, 3, 4))
        return float(f"{offset[1]}1e6") * (3600 * hours + 60 * minutes + seconds)
    return zoneinfo.ZoneInfo("UTC" if name in ("Z", "UT") else name).key


def _identity(key: Any, kind: types.DataType) -> Any:
    if isinstance(kind, types.IntegralType):
        return functions.coalesce(key.cast("long"), functions.lit(0))
    text = key.cast("string")
    if isinstance(kind, types.StructType | types.ArrayType):  # two keys may print alike
        text = functions.to_json(key, {"timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX"})
    elif isinstance(kind, types.BinaryType):
        digits = functions.concat(functions.lit("\0"), functions.hex(key))
        text = functions.when(functions.is_valid_utf8(text), text).otherwise(digits)
    return functions.coalesce(text, functions.lit(""))


class Labels:
    """Of a frame with these key and time columns."""

    def __init__(self, frame: DataFrame, key: str, time: str) -> None:
        self._key_kind, self.time_kind = frame.schema[key].dataType, frame.schema[time].dataType
        self._key, self._time = named(key), named(time)
        self._whole_key = _as_number(self._key, self._key_kind)
        self.whole_time = _as_number(self._time, self.time_kind)
        if not self.whole_time and not isinstance(self.time_kind, types.NumericType):
            raise TypeError(
                f"the time column {time!r} must hold timestamps, dates or numbers, not {self.time_kind.simpleString()}"
            )

    def packed(self) -> dict[str, Any]:
        """The columns that travel."""
        zero = functions.lit(0)
        tick = self.whole_time[0] if self.whole_time else self._time.cast("double")
        nulls = self._key.isNull().cast("byte") + 2 * self._time.isNull().cast("byte")
        found = {
            "identity": _identity(self._key, self._key_kind),
            "tick": functions.coalesce(tick, zero),
            "nulls": nulls.cast("byte"),
        }
        if not isinstance(self._key_kind, types.IntegralType):
            found["key"] = functions.coalesce(self._whole_key[0], zero) if self._whole_key else self._key
        if not self.whole_time:
            found["time"] = self._time
        return found

    def unpacked(self, is_forecast: Any) -> list[Any]:
        """The key and the time, from those columns. A forecast has only a tick."""
        column = functions.col
        key = column("identity" if isinstance(self._key_kind, types.IntegralType) else "key")
        key = self._whole_key[1](key) if self._whole_key else key
        if self.whole_time:
            time = self.whole_time[1](column("tick"))
        else:
            time = functions.when(is_forecast, column("tick").cast(self.time_kind)).otherwise(column("time"))
        return [functions.when(column("nulls") % 2 == 0, key), functions.when(column("nulls") < 2, time)]
