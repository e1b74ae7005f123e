"""`onlinekf forecast`."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

import onlinekf as okf

from ...errors import TableError
from ...io import output
from ...io.tables.sheet import Options
from ...stream.access.facts import facts
from ...stream.frames import headings
from ...stream.time.calendar import describe_seasons
from ...wrappers.backtest import Tally
from ...wrappers.holdout import Holdout
from .. import memory
from ..console import UsageError, tell, usage
from ..job import Job, length
from ..pipeline import Feed
from ..report import Report, figure

_HORIZON, _TESTED_HORIZON = 24, 168
_STATES = 4  # copies of the model's state that are held at once


def _holdout(model: Any, columns: list[str], inputs: Sequence[str]) -> Holdout:
    if absent := [name for name in inputs if name not in columns]:
        raise UsageError(f"--inputs names {absent[0]!r}, and the columns of numbers are {columns!r:.300}")
    if set(columns) <= set(inputs):
        raise UsageError("--inputs names every column, so none is left to forecast")
    memory.check_channels(len(columns), _STATES)
    return Holdout(model, columns, inputs)


def forecast(job: Job, options: Options, horizon: str | None, holidays: str | None, inputs: Sequence[str]) -> None:
    job, wanted = job.checked(), None if horizon is None else length("--horizon", horizon)
    if options.columns:
        options = dataclasses.replace(options, columns=list(dict.fromkeys([*options.columns, *inputs])))
    model = okf.Bank(job.auto(holidays)) if job.key else job.auto(holidays)
    with Feed(job.file) as feed:
        holdout = _holdout(model, feed.open_table(job.reading(options), timed=True).names, inputs)
        report, timed = Report(feed, job.plot), False
        for batch in feed.batches():
            if holidays and not batch.t:
                raise UsageError("--holidays needs the rows' dates; see --time")
            holdout.add(batch)
            report.add(batch)
            report.keep(batch, _plotted(holdout.channels(batch)) if job.plot else ())
            timed = batch.t is not None
        if not holdout.counts:
            raise TableError(f"{feed.table.sheet.source.name} has no rows to forecast from")
        holdout.finish()
        reach = min(_write_forecasts(job, report, holdout, wanted, timed), _TESTED_HORIZON)
        tested = holdout.tested_keys
        keys = f" of {len(tested)} of the keys" * (len(tested) < len(holdout.counts))
        report.close(
            *_scores(holdout.names, holdout.backtest(reach, job.level)),
            _findings(holdout.model_of(tested[0]), tested[0]),
            f"The backtest: forecasts 1 to {reach} rows ahead, from each of the latest rows{keys}.",
        )


def _write_forecasts(job: Job, report: Report, holdout: Holdout, horizon: int | str | None, timed: bool) -> int:
    """Each key's, and the picture of the first. Returns how many rows that has."""
    labels = [job.key] * bool(job.key) + [report.feed.time_label if timed else "horizon"]
    header, out, reach = output.line(headings(labels, holdout.names, ("", "_lo", "_hi"))), None, 0
    for key, count in holdout.counts.items():
        times, table = _forecast(holdout.model_of(key), horizon, holdout.coming.get(key), job.level)
        out = out or report.feed.open_output(job.out, header)
        out.write(output.lines([(key, time) if job.key else (time,) for time in times], table))
        if not reach and report.recent:
            _draw(report, holdout.names, times if timed else [count + step for step in times], table, job.level)
        reach = reach or len(times)
    return reach


def _forecast(model: Any, horizon: int | str | None, xs: Any, level: float) -> tuple[list[Any], np.ndarray]:
    """The times, and (rows, channels, 3). What is not known is NaN."""
    known_rows = len(next(iter(xs.values()))) if xs else _HORIZON
    if not known_rows:
        raise TableError("--inputs needs rows that go on past the channels' last values, and there are none")
    with usage():
        dist = model.forecast_dist(horizon or known_rows, xs)
    table, known = np.stack([dist.mean, *dist.interval(level)], axis=2), np.isfinite(dist.std)
    table[~known, 1:], table[~known & (dist.mean == 0), 0] = np.nan, np.nan
    if empty := [name for name, values in zip(dist.names, table[0], strict=True) if np.isnan(values[0])]:
        tell("note", f"no forecast, for want of values: {', '.join(map(repr, empty)):.300}")
    return dist.times or list(range(1, len(table) + 1)), table


def _plotted(values: np.ndarray) -> np.ndarray:
    return np.stack([values, values, *np.full((3, *values.shape), np.nan)], axis=2)


def _draw(report: Report, names: list[str], times: list[Any], table: np.ndarray, level: float) -> None:
    past, key = list(report.recent)[-max(100, 6 * len(times)) :], report.recent[0][1]
    ahead = np.concatenate([np.full((*table.shape[:2], 2), np.nan), table], axis=2)
    report.recent = collections.deque([*past, *((time, key, row) for time, row in zip(times, ahead, strict=True))])
    report.draw(names, level, "forecast", f"The next {len(times):,} rows")


def _scores(names: list[str], tally: Tally) -> tuple[list[str], list[list[Any]]]:
    _, rmse, _, ratio, coverage, _ = tally.scores(tally.sums.sum(axis=1))
    rows = zip(names, rmse, ratio, coverage, strict=True)
    titles = ["backtest RMSE", "RMSE / last value's", f"{tally.level * 100:g}% coverage"]
    return titles, [[name, *map(figure, row, (".4g", ".3f", ".1%"))] for name, *row in rows]


def _findings(model: Any, key: Any) -> str:
    grid = facts(model).grid
    whose = "" if key is None else f"Key {output.printable(key)}. "
    return f"{whose}Step: {grid or 'one row'}. Seasons: {describe_seasons(model.seasons, grid)}."
