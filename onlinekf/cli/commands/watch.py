"""`onlinekf watch`."""

import collections
import dataclasses
import functools
import json
import math
from typing import Any

import numpy as np

import onlinekf as okf

from ...io import plots
from ...io.tables.sheet import Options
from ...stream.batch import Batch
from ...wrappers.monitor.layout import KINDS
from ...wrappers.monitor.records import IncidentNews, Record, alarm_record
from ...wrappers.monitor.results import Alarm, draw
from ..console import StateConflict, usage
from ..job import Job
from ..pipeline import Feed, closing_with
from ..report import Report
from ..silence import HEARTBEAT, Silence, seconds

_PLOTTED = 20_000


def watch(job: Job, options: Options, false_alarms: float | None, silence: str | None, incidents: bool) -> None:
    job, limit = job.checked(), None if silence is None else seconds(silence)
    with Feed(job.file, job.state, job.follow) as feed:
        job, model = _starting_model(job, feed, false_alarms)
        table = feed.open_table(job.reading(options), timed=True, grows=True)
        source, known = table.sheet.source, list(model.names)
        if known and not table.long and not set(known) & set(table.names):
            raise StateConflict(f"the columns {table.names} contradict the saved monitor, which has {known}")
        source.heartbeat = HEARTBEAT if source.live else 0.0
        out = feed.open_output(job.out, "", cuts=not source.live)  # a pipe's rows will not come again
        quiet = Silence(limit, feed.step, (feed.saved or {}).get("silent", ()))
        report, counts = Report(feed, job.plot, _PLOTTED), collections.Counter[tuple[Any, str]]()

        news = IncidentNews(model.incidents)

        def write(records: list[Record]) -> None:
            if records:
                out.write("".join(json.dumps(record) + "\n" for record in records))
            if records and source.live:
                feed.save_soon()

        def say(alarms: list[Alarm]) -> None:
            counts.update((alarm.channel, alarm.kind) for alarm in alarms)
            write([alarm_record(alarm) for alarm in alarms if not incidents or not alarm.incident])

        def idle() -> None:
            for key, since, time in quiet.overdue():
                monitor = model[key] if job.key else model
                reported = {alarm.channel for alarm in monitor.active if alarm.kind == "silent"}
                expected = zip(monitor.names, monitor.model.forecast_dist(1).mean[0].tolist(), strict=True)
                alarms = [Alarm(0, time, name, "silent", math.nan, mean, 0, since, key) for name, mean in expected]
                say(quiet.fresh([alarm for alarm in alarms if alarm.channel not in reported], note=True))

        def close() -> None:
            report.close(KINDS, [[name, *(counts[name, kind] for kind in KINDS)] for name in table.names])
            _draw(report, table.names)

        with closing_with(close):
            for batch in feed.batches(
                lambda: (model, {"key": job.key, "freq": job.freq, "silent": [*quiet.told.items()]}), idle
            ):
                Y = dict(zip(table.names, batch.values.T, strict=False))
                result = model.replay(batch.keys, Y, t=batch.t) if job.key else model.replay(Y, t=batch.t)
                alarms = quiet.fresh([_dated(alarm, batch) for alarm in result.alarms])
                say(alarms)
                write(list(news.of(result.incidents)) if incidents else [])
                if source.live or quiet.told:
                    quiet.heard(batch, table.names)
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
