"""Alarms and incidents as values that a checkpoint can hold."""

import copy
import dataclasses
from typing import Any, TypeVar

import numpy as np

from ...stream.time.stamps import Dress, Times, read_times
from .results import Alarm

Kind = TypeVar("Kind")
_TIMES = {"time", "since", "until", "calm_time"}


def _plain_time(time: Any) -> Any:
    times = None if time is None else read_times([time])
    return times and (float(times.utc[0]), float(times.local[0]), tuple(times.dress._replace(backend=_backend(time))))


def _backend(time: Any) -> str | None:
    return "pandas" if type(time).__name__ == "Timestamp" else None


def _time(saved: Any) -> Any:
    return saved and Times(np.array(saved[:1]), np.array(saved[1:2]), Dress(*saved[2])).labels()[0]


def plain(thing: Any) -> dict[str, Any]:
    found = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    found |= {name: _plain_time(found[name]) for name in found.keys() & _TIMES}
    if "alarms" in found:
        found["alarms"] = type(found["alarms"])(map(plain, found["alarms"]))
    return {name: copy.copy(value) for name, value in found.items()}


def from_plain(kind: type[Kind], saved: Any) -> Kind:
    if isinstance(saved, tuple):  # an alarm of format 2: its fields, and its two times
        fields, times = saved
        time, since = Times(times[0], times[1], Dress(*times[2])).labels() if times else (None, None)
        return dataclasses.replace(kind(*fields), time=time, since=since)  # type: ignore[type-var]
    found = {name: _time(value) if name in _TIMES else copy.copy(value) for name, value in saved.items()}
    if "alarms" in found:
        found["alarms"] = type(found["alarms"])(from_plain(Alarm, alarm) for alarm in found["alarms"])
    return kind(**found)
