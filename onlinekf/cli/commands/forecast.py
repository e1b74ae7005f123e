"""`onlinekf forecast`."""

import collections
import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

import onlinekf as okf

from ...errors import TableError
from ...io import output
from ...io.tables.sheet import Options
from ...stream.frames import headings
from ...stream.protocol import core
from ...stream.time.calendar import describe_seasons
from ...wrappers.backtest import Tally, tally_of
from ..console import UsageError, tell, usage
from ..job import Job, length
from ..pipeline import Batch, Feed, joined
from ..report import Report, figure

# The backtest covers the last rows of the first keys, and so takes the same time on any file.
_TESTED_ROWS, _TESTED_CELLS, _TESTED_KEYS, _TESTED_HORIZON = 1000, 20_000, 10, 168
_HORIZON = 24


class _Learner:
    """The model of a table, or of each key. It keeps the latest rows back, to be tested before they are learnt."""

    def __init__(self, model: Any, columns: list[str], inputs: Sequence[str]) -> None:
        if absent := [name for name in inputs if name not in columns]:
            raise UsageError(f"--inputs names {absent[0]!r}, and the columns of numbers are {columns!r:.300}")
        self.model, self._columns, self.inputs = model, columns, list(inputs)
        self.names = [name for name in columns if name not in inputs]
        if not self.names:
            raise UsageError("--inputs names every column, so none is left to forecast")
        self._keyed = isinstance(model, okf.Bank)
        self.tested = max(100, min(_TESTED_ROWS, _TESTED_CELLS // len(columns))) * (_TESTED_KEYS if self._keyed else 1)
        self._held = collections.deque[Batch]()

    def _tables(self, batch: Batch) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray] | None]:
        columns = dict(zip(self._columns, batch.values.T, strict=True))
        return {name: columns[name] for name in self.names}, {name: columns[name] for name in self.inputs} or None

    def channels(self, batch: Batch) -> np.ndarray:
        return np.column_stack(list(self._tables(batch)[0].values()))

    def _learn(self, batch: Batch) -> None:
        self.model.learn_many(*[batch.keys] * self._keyed, *self._tables(batch), t=batch.t)

    def own(self, key: Any) -> Any:
        return self.model.get(key, self.model.prototype) if self._keyed else self.model

    def add(self, batch: Batch) -> None:
        """With inputs all rows are kept, as any key's may turn out to be its future."""
        self._held.append(batch)
        while not self.inputs and sum(len(part.keys) for part in self._held) - len(self._held[0].keys) >= self.tested:
            self._learn(self._held.popleft())

    def finish(self) -> tuple[list[tuple[Any, Any, Batch]], dict[Any, Any]]:
        """Returns the first keys' models before their latest rows, with those; and each key's coming inputs."""
        last, coming = joined(self._held), {}
        if self.inputs:
            past, seen = list[int](), ~np.isnan(self.channels(last)).all(axis=1)
            for key, rows in last.by_key().items():
                count = 1 + max(np.flatnonzero(seen[rows]), default=-1)
                past += rows[:count]
                coming[key] = self._tables(last.take(rows[count:]))[1]
            last = last.take(sorted(past))
        groups = list(last.by_key().items())[:_TESTED_KEYS]
        before = [(copy.deepcopy(self.own(key)), key, last.take(rows)) for key, rows in groups]
        self._learn(last)
        return before, coming

    def backtest(self, before: list[Any], counts: dict[Any, int], reach: int, level: float) -> Tally:
        tally = Tally(reach, len(self.names), level)
        for start, key, part in before:
            rows, (Y, X) = len(part.keys), self._tables(part)
            first = max(rows - self.tested, counts[key] // 4 - (counts[key] - rows), 0)
            tally.sums += tally_of(start, Y, part.t, reach, level, first, X).sums
        return tally


def forecast(job: Job, options: Options, horizon: str | None, holidays: str | None, inputs: Sequence[str]) -> None:
    job, wanted = job.checked(), None if horizon is None else length("--horizon", horizon)
    if options.columns:
        options = dataclasses.replace(options, columns=list(dict.fromkeys([*options.columns, *inputs])))
    model = okf.Bank(job.auto(holidays)) if job.key else job.auto(holidays)
    with Feed(job.file) as feed:
        learner = _Learner(model, feed.open_table(job.reading(options), timed=True).names, inputs)
        names, report, counts = learner.names, Report(feed, job.plot), collections.Counter[Any]()
        for batch in feed.batches():
            if holidays and not batch.t:
                raise UsageError("--holidays needs the rows' dates; see --time")
            learner.add(batch)
            counts.update(batch.keys)
            report.add(batch)
            report.keep(batch, _plotted(learner.channels(batch)) if job.plot else ())
        if not counts:
            raise TableError(f"{feed.table.sheet.source.name} has no rows to forecast from")
        before, coming = learner.finish()

        timed = before[0][2].t is not None
        labels = [feed.time_label if timed else "horizon"]
        header = headings([job.key, *labels] if job.key else labels, names, ("", "_lo", "_hi"))
        out, reach = None, 0
        for key in counts:
            times, table = _forecast(learner.own(key), wanted, coming.get(key), job.level)
            out = out or feed.open_output(job.out, output.line(header))
            out.write(output.lines([(key, time) if job.key else (time,) for time in times], table))
            if not reach and report.recent:
                _draw(report, names, times if timed else [counts[key] + step for step in times], table, job.level)
            reach = reach or min(len(times), _TESTED_HORIZON)

        tally, first_key = learner.backtest(before, counts, reach, job.level), before[0][1]
        keys = f" of {len(before)} of the keys" * (len(before) < len(counts))
        tested_line = f"The backtest: forecasts 1 to {reach} rows ahead, from each of the latest rows{keys}."
        report.close(*_scores(names, tally), _findings(learner.own(first_key), first_key), tested_line)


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
    grid = core(model).clock_for(False).grid
    whose = "" if key is None else f"Key {output.printable(key)}. "
    return f"{whose}Step: {grid or 'one row'}. Seasons: {describe_seasons(model.seasons, grid)}."
