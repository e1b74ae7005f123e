"""`onlinekf forecast`."""

import collections
import copy
from typing import Any

import numpy as np

import onlinekf as okf

from ...errors import TableError
from ...io import output
from ...io.tables.sheet import Options
from ...stream.frames import headings
from ...wrappers.backtest import Tally, tally_of
from ..console import tell, usage
from ..job import Job, length
from ..pipeline import Batch, Feed, joined
from ..report import Report, figure

# The backtest covers the last rows of the first keys, and so takes the same time on any file.
_TESTED_ROWS, _TESTED_CELLS, _TESTED_KEYS, _TESTED_HORIZON = 1000, 20_000, 10, 168


def forecast(job: Job, options: Options, horizon: str) -> None:
    job, wanted = job.checked(), length("--horizon", horizon)
    model = okf.Bank(job.auto()) if job.key else job.auto()
    with Feed(job.file) as feed:
        names, report = feed.open_table(job.reading(options), timed=True).names, Report(feed, job.plot)
        tested = max(100, min(_TESTED_ROWS, _TESTED_CELLS // len(names))) * (_TESTED_KEYS if job.key else 1)
        held, counts = collections.deque[Batch](), collections.Counter[Any]()

        def learn(batch: Batch) -> None:
            Y = dict(zip(names, batch.values.T, strict=True))
            model.learn_many(batch.keys, Y, t=batch.t) if job.key else model.learn_many(Y, t=batch.t)

        def own(key: Any) -> Any:
            return model if key is None else model.get(key, model.prototype)

        for batch in feed.batches():
            held.append(batch)
            counts.update(batch.keys)
            while sum(len(part.keys) for part in held) - len(held[0].keys) >= tested:
                learn(held.popleft())
            report.add(batch)
            report.keep(batch, _plotted(batch.values))
        if not held:
            raise TableError(f"{feed.table.sheet.source.name} has no rows to forecast from")
        last = joined(held)
        groups = list(last.by_key().items())[:_TESTED_KEYS]
        before = [(copy.deepcopy(own(key)), key, last.take(rows)) for key, rows in groups]
        learn(last)

        labels = [feed.time_label if last.t else "horizon"]
        header = headings([job.key, *labels] if job.key else labels, names, ("", "_lo", "_hi"))
        out, reach = None, 0
        for key in counts:
            times, table = _forecast(own(key), wanted, job.level)
            out = out or feed.open_output(job.out, output.line(header))
            out.write(output.lines([(key, time) if job.key else (time,) for time in times], table))
            if not reach and report.recent:
                _draw(report, names, times if last.t else [counts[key] + step for step in times], table, job.level)
            reach = reach or min(len(times), _TESTED_HORIZON)

        tally = Tally(reach, len(names), job.level)
        for start, key, part in before:
            rows, Y = len(part.keys), dict(zip(names, part.values.T, strict=True))
            first = max(rows - tested, counts[key] // 4 - (counts[key] - rows), 0)
            tally.sums += tally_of(start, Y, part.t, reach, job.level, first).sums
        keys = f" of {len(before)} of the keys" * (len(before) < len(counts))
        tested_line = f"The backtest: forecasts 1 to {reach} rows ahead, from each of the latest rows{keys}."
        report.close(*_scores(names, tally), _findings(own(groups[0][0]), feed, groups[0][0]), tested_line)


def _forecast(model: Any, horizon: int | str, level: float) -> tuple[list[Any], np.ndarray]:
    """The times, and (rows, channels, 3). What is not known is NaN."""
    with usage():
        dist = model.forecast_dist(horizon)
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


def _findings(model: Any, feed: Feed, key: Any) -> str:
    seasons = next(line for line in str(model.summary()).splitlines() if line.startswith("Seasons"))
    return f"{'' if key is None else f'Key {output.printable(key)}. '}Step: {feed.step(key) or 'one row'}. {seasons}"
