"""`onlinekf run`."""

import collections
import dataclasses
from typing import Any, NamedTuple

import numpy as np

import onlinekf as okf

from ..io import checkpoint, output, plots
from ..io.tables.sheet import Options
from ..stream.protocol import core
from ..stream.results import cells
from .columns import Columns, with_inputs
from .console import StateConflict, UsageError, distinct, usage
from .pipeline import Batch, Feed, closing_with
from .score import Score

_PLOTTED = 500


class Job(NamedTuple):
    file: str
    shape: dict[str, Any]  # the VARMA's arguments that were given
    model: str | None
    key: str | None
    freq: str | None
    level: float
    state: str | None
    out: str | None
    plot: str | None


def stream(job: Job, options: Options) -> None:
    started_from = None if job.model == job.state else job.model
    distinct(input=job.file, state=job.state, out=job.out, plot=job.plot, model=started_from)
    if job.plot:
        with usage():
            plots.check(job.plot)
    with Feed(job.file, job.state) as feed:
        with feed.signals.deferred():
            model = _starting_model(job, feed.model, feed.saved)
        if feed.saved:
            job = job._replace(key=feed.saved["key"], freq=feed.saved["freq"])
        table = feed.open_table(with_inputs(dataclasses.replace(options, key=job.key, freq=job.freq), model))
        columns = Columns(model, table, feed.saved)
        labels = [feed.time_label, job.key] if job.key else [feed.time_label]
        out = feed.open_output(job.out, output.line(output.headings(labels, columns.names)))
        extra = {"key": job.key, "freq": job.freq, "level": job.level, "names": columns.names}
        report = _Report(job, feed, columns.names)
        with closing_with(report.close):
            for batch in feed.batches(lambda: (model, extra)):
                _, Y, X = columns.split(batch.values)
                replay = model.replay(batch.keys, Y, X) if job.key else model.replay(Y, X)
                results = cells(replay).results(job.level)
                out.write(output.lines(batch.labels(bool(job.key)), results))
                report.add(batch, results)


def _kind(model: Any) -> Any:
    """The estimator that options are compared with."""
    return core(model).model if isinstance(model, okf.Bank | okf.Nowcaster) else model


def _starting_model(job: Job, model: Any, saved: dict[str, Any] | None) -> Any:
    """The state's model, or else the one that the options describe."""
    if model is not None:
        path = job.state
        if job.model and type(_kind(other := checkpoint.load(job.model))) is not type(_kind(model)):
            raise StateConflict(f"--model holds a {type(other).__name__}, which contradicts the model in {path}")
    elif job.model:
        model, path = checkpoint.load(job.model), job.model
    else:
        with usage():
            model, path = okf.VARMA(**dict[str, Any](p=2) | job.shape), ""
    model = okf.KalmanFilter(model) if isinstance(model, okf.StateSpace) else model
    if not hasattr(_kind(model), "forecast_dist"):
        raise StateConflict(f"{path} holds a {type(_kind(model)).__name__}, and run needs a forecaster")
    given = {name: (value, getattr(_kind(model), name, None)) for name, value in job.shape.items()}
    if saved:
        given |= {name: (getattr(job, name), saved[name]) for name in ("key", "freq") if getattr(job, name)}
        given["level"] = job.level, saved["level"]
    for name, (value, kept) in given.items():
        if value != kept:
            raise StateConflict(f"--{name} {value} contradicts {path}, which has {name} = {kept}")
    if job.key and not isinstance(model, okf.Bank):
        with usage():
            model = okf.Bank(model)
    if isinstance(model, okf.Bank) and not (job.key or saved):
        raise UsageError(f"{path} holds a Bank: name the --key column")
    return model


class _Report:
    """The progress line, the closing table and the picture."""

    def __init__(self, job: Job, feed: Feed, names: list[Any]) -> None:
        self.job, self.feed, self.score = job, feed, Score(names, job.level)
        self.recent = collections.deque[Any](maxlen=_PLOTTED)

    def add(self, batch: Batch, results: np.ndarray) -> None:
        source = self.feed.table.sheet.source
        self.score.add(results, batch.keys)
        self.score.progress(source.position, source.size)
        if self.job.plot:
            first = self.recent[0][1] if self.recent else batch.keys[0]
            rows = zip(batch.times, batch.keys, results[:, : plots.MOST_CHANNELS], strict=True)
            self.recent.extend(row for row in rows if row[1] == first)

    def close(self) -> None:
        self.score.close(self.feed.skipped)
        if self.job.plot and self.recent:
            times, keys, rows = zip(*self.recent, strict=True)
            title = f"The last {len(rows)} rows" + (f" of key {keys[0]}" if self.job.key else "")
            plots.feed(self.job.plot, times, self.score.names, np.array(rows), self.job.level, title)
