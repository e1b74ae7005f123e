"""From a record or an MQTT message to a reading: one row of one feed, checked so that learning it cannot fail."""

import datetime as dt
import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..io.tables import cells
from . import limits

TIME_NAMES = "time", "timestamp", "ts", "datetime", "date", "ds", "t", "tst"
_STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_LARGEST = 1e100
_DEEPEST = 8


class Reading(NamedTuple):
    key: str
    time: dt.datetime | float | None
    values: dict[str, float | None]
    stamped: bool = False  # whether the time is only that of its arrival

    def dump(self) -> str:
        time = self.time.isoformat() if isinstance(self.time, dt.datetime) else self.time
        return json.dumps([time, self.values, self.stamped])

    @classmethod
    def load(cls, key: str, text: str) -> "Reading":
        time, values, stamped = json.loads(text)
        return cls(key, dt.datetime.fromisoformat(time) if isinstance(time, str) else time, values, stamped)


def read_time(value: Any) -> dt.datetime | float | None:
    """ISO text, a date, a Unix time in seconds to nanoseconds, or a plain number."""
    if value is None or isinstance(value, dt.datetime):
        return value
    if isinstance(value, dt.date):
        return dt.datetime(value.year, value.month, value.day)
    if isinstance(value, str) and value[4:5] == "-" and (time := cells.date(value, "ymd")):
        return read_time(time)
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e19:
        unit = next((unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 * unit < value < 4.2e9 * unit), None)
        return dt.datetime.fromtimestamp(value / unit, dt.UTC) if unit else float(value)
    raise ValueError(f"the time {value!r:.60} is neither ISO text, such as 2024-01-31T12:00, nor a number")


def checked_name(name: Any) -> str:
    if isinstance(name, bool) or not isinstance(name, str | int):
        raise ValueError(f"a key must be text or a whole number, not {name!r:.60}")
    if len(text := str(name)) > limits.NAME:
        raise limits.LimitError(f"the name {text!r:.40} is longer than the limit of {limits.NAME} characters")
    return text.encode(errors="replace").decode()


def _number(name: str, value: Any) -> float | None:
    """None for a gap. Raises TypeError for text."""
    if isinstance(value, str):
        text = value.strip().lower()
        value = None if text in cells.MISSING else _STATES.get(text, cells.number(text, "."))
        if value is None and text not in cells.MISSING:
            raise TypeError(f"{name!r} is {text!r:.60}, and a number or null is needed")
    if value is not None and not isinstance(value, int | float):
        raise TypeError(f"{name!r} is {value!r:.60}, and a number or null is needed")
    if value is not None and abs(value) > _LARGEST:
        raise ValueError(f"{name!r} is too large: the limit is {_LARGEST:g}")
    return None if value is None or math.isnan(value) else float(value)


def _fields(record: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict) and depth < _DEEPEST:
            yield from _fields(value, f"{prefix}{name}.", depth + 1)
        else:
            yield checked_name(prefix + name), value


def _time_and_rest(record: dict[str, Any]) -> tuple[dt.datetime | float | None, dict[str, Any]]:
    fields = dict(_fields(record))
    spelt = {name.lower(): name for name in fields if name != "T"}  # which is a temperature
    name = next((spelt[name] for name in TIME_NAMES if name in spelt), None)
    return read_time(fields.pop(name)) if name else None, fields


def from_record(record: Any, key_name: str | None) -> Reading:
    """Every field but the time and the key must be a number, or null."""
    if not isinstance(record, dict):
        raise ValueError(f"a record must be a JSON object, not {record!r:.60}")
    if key_name and record.get(key_name) is None:
        raise ValueError(f"it has no {key_name!r}, which is the key")
    time, fields = _time_and_rest({name: value for name, value in record.items() if name != key_name})
    try:
        values = {name: _number(name, value) for name, value in fields.items()}
    except TypeError as error:
        raise ValueError(f"{error}; if it tells feeds apart, start the service with --key") from None
    return Reading(checked_name(record[key_name]) if key_name else "", time, values)


def parse_json(body: bytes) -> Any:
    if len(body) > limits.BODY:
        raise limits.LimitError(f"it is larger than the limit of {limits.BODY:,} bytes")
    try:
        return json.loads(body)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error!s:.100})") from None


def from_message(topic: str, payload: bytes, retained: bool, key_name: str | None) -> Reading | None:
    """A topic is a feed. None for a message with no number, and for a retained one of unknown age."""
    is_json = payload.lstrip()[:1] in (b"{", b"[") or len(payload) > limits.BODY
    record = parse_json(payload) if is_json else {"value": payload.decode(errors="replace").strip('" \r\n')}
    if not isinstance(record, dict):
        return None
    key = record.pop(key_name) if key_name in record else topic
    (time, fields), values = _time_and_rest(record), {}
    for name, value in fields.items():
        try:
            values[name] = _number(name, value)
        except TypeError:
            continue  # a status
    if all(value is None for value in values.values()) or retained and time is None:
        return None
    return Reading(checked_name(key), dt.datetime.now(dt.UTC) if time is None else time, values, time is None)
