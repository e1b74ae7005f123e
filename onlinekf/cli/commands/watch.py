"""`onlinekf watch`."""

import collections
import dataclasses
import functools
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

import onlinekf as okf

from ...io import plots
from ...io.tables.sheet import Options
from ...service.rhythm import Rhythm
from ...stream.batch import Batch
from ...stream.time.calendar import Frequency
from ...wrappers.bank.bank import key_goes_silent
from ...wrappers.monitor.layout import KINDS
from ...wrappers.monitor.monitor import go_silent
from ...wrappers.monitor.records import IncidentNews, alarm_record
from ...wrappers.monitor.results import Alarm, Incident, draw
from .. import memory
from ..console import StateConflict, UsageError, usage
from ..job import Job
from ..pipeline import Feed, closing_with
from ..report import Report

_PLOTTED = 20_000
_HEARTBEAT = 0.2  # seconds between looks at the clock
_FEW_ROWS = 8  # that arrive together; more are a backlog


class _Writer:
    """A line for each alarm; or, with `incidents`, one when an incident opens and one when it ends."""

    def __init__(self, feed: Feed, path: str | None, model: Any, incidents: bool) -> None:
        self._feed, self._live = feed, feed.table.sheet.source.live
        self._out = feed.open_output(path, "", cuts=not self._live)  # a pipe's rows will not come again
        self._news = IncidentNews(model.incidents) if incidents else None
        self.counts = collections.Counter[tuple[Any, str]]()

    def write(self, alarms: list[Alarm], incidents: Iterable[Incident]) -> None:
        self.counts.update((alarm.channel, alarm.kind) for alarm in alarms)
        if records := list(self._news.of(incidents) if self._news else map(alarm_record, alarms)):
            self._out.write("".join(json.dumps(record) + "\n" for record in records))
        if records and self._live:
            self._feed.save_soon()


def _seconds(text: str) -> float:
    try:
        span = Frequency(float(text) if text[-1:].isdigit() else text)
    except ValueError:
        raise UsageError(f"--silence takes a duration such as 30s or 5min, not {text!r}") from None
    return span.step if span.numeric else span.step / 1e6


def _silence(model: Any, key: Any, since: Any, now: Any) -> list[Alarm]:
    return key_goes_silent(model, key, since, now) if isinstance(model, okf.Bank) else go_silent(model, since, now)


class _WallClock:
    """Tells of the feeds that have been quiet for too long.

    A long table's latest row may still be waiting for other channels. So a key is first `overdue`, which lets that row
    be learnt, and its silence is told at the next look.
    """

    def __init__(self, feed: Feed, model: Any, writer: _Writer, limit: float | None) -> None:
        self._feed, self._model, self._writer, self._limit = feed, model, writer, limit
        self._rhythms = collections.defaultdict[Any, Rhythm](Rhythm)
        self._overdue = feed.table.sheet.source.overdue

    def note(self, batch: Batch) -> None:
        seen = ~np.isnan(batch.values).all(axis=1)
        for key, rows in batch.by_key().items():
            if key in self._overdue and self._feed.table.long and seen[rows].sum() <= 1:  # the row that waited
                self._rhythms[key].latest = batch.times[rows[-1]]
                continue
            self._overdue.discard(key)
            instants = (batch.t.utc[rows][seen[rows]] / 1e6).tolist() if batch.t else []
            self._rhythms[key].note(batch.times[rows[-1]], instants, len(rows) <= _FEW_ROWS)

    def look(self) -> None:
        for key, rhythm in self._rhythms.items():
            if key in self._overdue:
                self._overdue.remove(key)
                self._writer.write(_silence(self._model, key, rhythm.latest, rhythm.now()), self._model.incidents)
            elif rhythm.goes_silent(self._feed.step(key), self._limit):
                self._overdue.add(key)


def watch(job: Job, options: Options, false_alarms: float | None, silence: str | None, incidents: bool) -> None:
    job, limit = job.checked(), None if silence is None else _seconds(silence)
    with Feed(job.file, job.state, job.follow) as feed:
        job, model = _starting_model(job, feed, false_alarms)
        table = feed.open_table(job.reading(options), timed=True, grows=True)
        source, known = table.sheet.source, list(model.names)
        if known and not table.long and not set(known) & set(table.names):
            raise StateConflict(f"the columns {table.names} contradict the saved monitor, which has {known}")
        memory.check_channels(len(table.names))
        for key in {key: None for (key, _), _ in (feed.saved or {}).get("silent", ())}:  # format 2 kept these apart
            _silence(model, key, *[feed.saved and feed.saved["last"].get(key)] * 2)
        source.heartbeat = _HEARTBEAT if source.live else 0.0
        writer, report = _Writer(feed, job.out, model, incidents), Report(feed, job.plot, _PLOTTED)
        wall_clock = _WallClock(feed, model, writer, limit)

        def close() -> None:
            report.close(KINDS, [[name, *(writer.counts[name, kind] for kind in KINDS)] for name in table.names])
            _draw(report, table.names)

        with closing_with(close):
            for batch in feed.batches(lambda: (model, {"key": job.key, "freq": job.freq}), wall_clock.look):
                Y = dict(zip(table.names, batch.values.T, strict=False))
                result = model.replay(batch.keys, Y, t=batch.t) if job.key else model.replay(Y, t=batch.t)
                alarms = [_dated(alarm, batch) for alarm in result.alarms]
                writer.write(alarms, result.incidents)
                if source.live:
                    wall_clock.note(batch)
                report.add(batch)
                report.keep(batch, _with_alarms(batch, alarms) if job.plot else ())


def _starting_model(job: Job, feed: Feed, false_alarms: float | None) -> tuple[Job, Any]:
    if (model := feed.model) is None:
        with usage():
            model = okf.Monitor(job.auto(), *([] if false_alarms is None else [false_alarms]))
    monitor = model.prototype if isinstance(model, okf.Bank) else model
    if not isinstance(monitor, okf.Monitor):
        raise StateConflict(f"{job.state} holds a {type(monitor).__name__}, and watch needs a Monitor")
    job = job.resumed(feed.saved, false_alarms=(false_alarms, monitor.false_alarms))
    if model is not monitor and not job.key:
        raise StateConflict(f"{job.state} holds a Bank: name the --key column")
    return job, okf.Bank(model) if job.key and model is monitor else model


def _dated(alarm: Alarm, batch: Batch) -> Alarm:
    """With its row's own time, or its number if it has none."""
    time = batch.times[alarm.row]
    since = alarm.since if batch.t else time - alarm.delay if isinstance(time, int) else None
    return dataclasses.replace(alarm, time=time, since=since)


def _with_alarms(batch: Batch, alarms: list[Alarm]) -> list[tuple[list[float], list[Alarm]]]:
    rows = [(values, list[Alarm]()) for values in batch.values.tolist()]
    for alarm in alarms:
        rows[alarm.row][1].append(alarm)
    return rows


def _draw(report: Report, names: list[str]) -> None:
    if report.plot and report.recent:
        times, _, rows = zip(*report.recent, strict=True)
        values = np.array([row + [math.nan] * (len(names) - len(row)) for row, _ in rows])
        alarms = [(row, alarm) for row, (_, found) in enumerate(rows) for alarm in found]
        alarmed = {alarm.channel for _, alarm in alarms}
        shown = sorted(sorted(range(len(names)), key=lambda j: names[j] not in alarmed)[: plots.MOST_CHANNELS])
        paint = functools.partial(draw, names=[names[j] for j in shown], values=values[:, shown], alarms=alarms)
        plots.picture(report.plot, times, len(shown), paint, report.title())
