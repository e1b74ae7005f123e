"""When a live feed has been quiet for too long, by the wall clock. A `Monitor` cannot tell, as no row reaches it."""

import dataclasses
import datetime as dt
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..stream.batch import Batch
from ..stream.time.calendar import Frequency
from ..wrappers.monitor.results import Alarm
from .console import UsageError

HEARTBEAT = 0.2  # seconds between looks at the clock
_LEAST_SECONDS, _STEPS = 3.0, 8  # the shortest silence, unless one is given
_ARRIVALS, _FEW_ROWS = 20, 8  # so many arrivals of a few rows each show a rhythm; a backlog shows none
_MARGIN = 1.5  # over the longest wait so far


def seconds(text: str) -> float:
    try:
        span = Frequency(float(text) if text[-1:].isdigit() else text)
    except ValueError:
        raise UsageError(f"--silence takes a duration such as 30s or 5min, not {text!r}") from None
    return span.step if span.numeric else span.step / 1e6


@dataclasses.dataclass
class _Habit:
    heard: float  # by the wall clock
    time: Any = None  # of the latest row
    instant: float = math.nan  # of the latest with a value, in seconds
    longest_gap: float = 0.0  # between such rows
    arrivals: int = 0
    waited: float = 0.0  # for all of those
    longest_wait: float = 0.0
    overdue: bool = False


class Silence:
    """`told` has each key and channel whose silence was reported from here, and is not over; and when, in seconds."""

    def __init__(self, limit: float | None, step: Callable[[Any], Frequency | None], told: Iterable[Any]) -> None:
        self._given, self._step, self.told = limit, step, dict(told)
        self._habits: dict[Any, _Habit] = {}

    def heard(self, batch: Batch, names: list[str]) -> None:
        now = time.monotonic()
        for key, rows in batch.by_key().items():
            habit, seen = self._habits.setdefault(key, _Habit(now)), ~np.isnan(batch.values[rows])
            for name, came in zip(names, seen.T, strict=False) if self.told else ():
                latest = batch.t.utc[rows][came].max(initial=-math.inf) / 1e6 if batch.t else math.inf
                if came.any() and not latest <= self.told.get((key, name), math.inf):  # or it was only held up
                    self.told.pop((key, name), None)
            if batch.t and len(instants := batch.t.utc[rows][seen.any(axis=1)] / 1e6):
                gaps = np.diff(instants, prepend=habit.instant)[int(habit.overdue) :]  # an outage is no habit
                habit.longest_gap, habit.instant = np.fmax.reduce(gaps, initial=habit.longest_gap), instants[-1]
            if len(rows) <= _FEW_ROWS and now > habit.heard and not habit.overdue:
                habit.arrivals, habit.waited = habit.arrivals + 1, habit.waited + now - habit.heard
                habit.longest_wait = max(habit.longest_wait, now - habit.heard)
            habit.heard, habit.time, habit.overdue = now, batch.times[rows[-1]], False

    def _limit(self, key: Any, habit: _Habit) -> float:
        """By the rows' own times, or by the rhythm in which they came if that is quicker, as in a replay."""
        step, limit = self._step(key), math.inf
        if dated := bool(step and not step.numeric):
            limit = max(_STEPS * step.step / 1e6, _MARGIN * habit.longest_gap)  # type: ignore[union-attr]
        if habit.arrivals >= (_ARRIVALS if dated else _ARRIVALS // 4):
            limit = min(limit, _STEPS * habit.waited / habit.arrivals)
        return self._given or max(_LEAST_SECONDS, limit, _MARGIN * habit.longest_wait)

    def overdue(self) -> Iterator[tuple[Any, Any, Any]]:
        """Each key that has newly gone silent, with its latest row's time and the time now, by that row's clock."""
        now = time.monotonic()
        for key, habit in self._habits.items():
            if not habit.overdue and now - habit.heard > self._limit(key, habit):
                habit.overdue, waited = True, dt.timedelta(seconds=round(now - habit.heard))
                yield key, habit.time, habit.time + waited if isinstance(habit.time, dt.date) else habit.time

    def fresh(self, alarms: list[Alarm], note: bool = False) -> list[Alarm]:
        """Less those for a silence that has had its alarm. With `note`, these have now had theirs."""
        found = [alarm for alarm in alarms if alarm.kind != "silent" or (alarm.key, alarm.channel) not in self.told]
        for alarm in found if note else ():
            habit = self._habits[alarm.key]
            self.told[alarm.key, alarm.channel] = float(habit.instant + time.monotonic() - habit.heard)
        return found
