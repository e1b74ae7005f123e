"""One live feed: its monitor, and the recent rows and alarms that the page shows."""

import collections
import dataclasses
import datetime as dt
from typing import Any

import numpy as np

import onlinekf as okf

from ..io import checkpoint
from ..io.tables.times import instant
from ..stream.access.facts import facts
from ..stream.frames import headings
from ..wrappers.monitor.monitor import go_silent
from ..wrappers.monitor.records import IncidentNews, Record, alarm_record, incident_record, plain
from . import limits
from .readings import Reading
from .rhythm import Rhythm

_FEWEST_ROWS = 8  # that show a step


def time_kind(time: Any) -> str:
    if isinstance(time, dt.datetime):
        return "a date with a zone" if time.tzinfo else "a date with no zone"
    return "absent" if time is None else "a number"


class Feed:
    def __init__(self, key: str, monitor: okf.Monitor | None = None) -> None:
        self.key, self.monitor = key, monitor or okf.Monitor()
        self.names: list[str] = []
        self.rows = 0
        self.latest: Any = None  # the time of the latest row
        self.alarms = collections.deque[Record](maxlen=limits.ALARMS)
        self.silent = False
        self._ring = np.full((limits.HISTORY, 1), np.nan)  # the instant of each row, and then its values
        self._news = IncidentNews(self.monitor.incidents)
        self._rhythm = Rhythm()

    def dump(self) -> bytes:
        own = {name: getattr(self, name) for name in ("names", "rows", "silent")}
        own |= {"latest": Reading("", self.latest, {}).dump(), "alarms": list(self.alarms), "ring": self._ring}
        return b"".join(checkpoint.encode(self.monitor, own))

    @classmethod
    def load(cls, key: str, saved: bytes) -> "Feed":
        monitor, own = checkpoint.decode(saved, f"the state of the feed {key!r}")
        feed = cls(key, monitor)
        feed.names, feed.rows, feed.silent, feed._ring = own["names"], own["rows"], own["silent"], own["ring"].copy()
        feed.latest = Reading.load(key, own["latest"]).time
        feed.alarms.extend(own["alarms"])
        feed._rhythm.note(feed.latest, feed.history()[:, 0].tolist())
        return feed

    def has_passed(self, reading: Reading) -> bool:
        """A row that comes again, or late."""
        return not reading.stamped and reading.time is not None and bool(self.rows) and reading.time <= self.latest

    def learn(self, reading: Reading) -> tuple[list[Record], list[Record]]:
        """Returns the alarms that it raised, and the news of incidents."""
        when: Any = reading.time
        if reading.stamped and self.rows:
            when = max(when, self.latest + dt.timedelta(milliseconds=1))
        self.monitor.learn_one(reading.values, t=when)
        if new := [name for name in reading.values if name not in self.names]:
            self.names += new
            self._ring = np.c_[self._ring, np.full((limits.HISTORY, len(new)), np.nan)]
        place = self.rows + 1 if when is None else instant(when)
        self._ring[self.rows % limits.HISTORY] = [place, *map(reading.values.get, self.names)]
        self.rows, self.latest, self.silent = self.rows + 1, when, False
        self._rhythm.note(when, [place])  # type: ignore[list-item]
        return self._news_of(self.monitor.alarms)

    def _news_of(self, raised: list[okf.Alarm]) -> tuple[list[Record], list[Record]]:
        if not raised and not self._news.open:
            return [], []
        alarms = [self._record(alarm) for alarm in raised]
        self.alarms.extend(alarms)
        return alarms, [self._keyed(record) for record in self._news.of(self.monitor.incidents)]

    def _keyed(self, record: Record) -> Record:
        return record | {"key": self.key} if self.key else record

    def _record(self, alarm: okf.Alarm) -> Record:
        if alarm.time is None:
            alarm = dataclasses.replace(alarm, time=self.rows, since=self.rows - alarm.delay)
        return self._keyed(alarm_record(alarm))

    @property
    def in_incident(self) -> bool:
        return bool(self._news.open)

    def incidents(self) -> list[Record]:
        return [self._keyed(incident_record(each, each.until is not None)) for each in self.monitor.incidents]

    def history(self) -> np.ndarray:
        """The latest rows, oldest first: each one's instant, and then its values."""
        return np.roll(self._ring, -self.rows, axis=0)[-min(self.rows, limits.HISTORY) :]

    def last_values(self) -> dict[str, float | None]:
        values = self._ring[(self.rows - 1) % limits.HISTORY, 1:].tolist()
        return dict(zip(self.names, map(plain, values), strict=True))

    def silence(self) -> tuple[list[Record], list[Record]]:
        """The alarms and the incident of a feed that has just been quiet for too long, by the wall clock."""
        if self.silent or self.rows < _FEWEST_ROWS or not self._rhythm.goes_silent(facts(self.monitor).grid):
            return [], []
        self.silent = True
        return self._news_of(go_silent(self.monitor, self.latest, self._rhythm.now()))

    def band(self, horizon: int | str, level: float) -> tuple[list[Any], list[str], np.ndarray]:
        """The coming times, or else numbers; the channels; and (rows, channels, 3), with NaN for what is not known."""
        dist = self.monitor.model.forecast_dist(horizon)
        table = np.stack([dist.mean, *dist.interval(level)], axis=2)
        table[np.isinf(dist.std) & (dist.mean == 0)] = np.nan
        return dist.times or list(range(1, len(table) + 1)), list(map(str, dist.names)), table

    def forecast(self, horizon: int | str, level: float) -> list[Record]:
        """With the columns of `to_frame()`."""
        times, names, table = self.band(horizon, level)
        columns = headings(["horizon" if self.latest is None or self.rows < 2 else "time"], names, ("", "_lo", "_hi"))
        rows = zip(times, table.reshape(len(table), -1).tolist(), strict=True)
        return [dict(zip(columns, map(plain, [when, *row]), strict=True)) for when, row in rows]
