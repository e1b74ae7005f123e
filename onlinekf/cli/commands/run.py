"""`onlinekf run`."""

from typing import Any

import numpy as np

import onlinekf as okf

from ...io import checkpoint, output
from ...io.tables.sheet import Options
from ...stream import frames
from ...stream.access.facts import facts, innermost
from ...stream.batch import Batch
from ...stream.results import SUFFIXES, cells
from ...wrappers.backtest import ahead_of_each
from ..columns import Columns, with_inputs
from ..console import StateConflict, UsageError, usage
from ..job import Job
from ..pipeline import Feed, closing_with
from ..report import Report
from ..score import Score

_AHEAD = "_ahead", "_ahead_lo", "_ahead_hi"


def stream(
    job: Job, options: Options, shape: dict[str, Any], path: str | None, auto: bool, horizon: int | None
) -> None:
    """`shape` has the VARMA's arguments that were given, and `path` is a saved model's."""
    if auto and (shape or path):
        raise UsageError(f"--auto needs no settings, so it does not go with --{next(iter(shape), 'model')}")
    job = job.checked(None if path == job.state else path)
    with Feed(job.file, job.state, job.follow) as feed:
        with feed.signals.deferred():
            model = _starting_model(job, feed, shape, path, auto)
        if saved := feed.saved:
            job = job.resumed(saved, level=(job.level, saved["level"]), horizon=(horizon, saved.get("horizon")))
            horizon = saved.get("horizon")
        timed = not isinstance(model, okf.Nowcaster) and facts(model).clock_rule in ("infer", "grid")
        columns = Columns(model, feed.open_table(with_inputs(job.reading(options), model), timed), saved)
        if horizon and (columns.inputs or isinstance(model, okf.Nowcaster)):
            raise UsageError("--horizon needs a model that has no inputs, and is no Nowcaster")
        labels = [feed.time_label, job.key] if job.key else [feed.time_label]
        headings = frames.headings(labels, columns.names, SUFFIXES + _AHEAD * bool(horizon))
        out = feed.open_output(job.out, output.line(headings))
        extra = {"key": job.key, "freq": job.freq, "level": job.level, "names": columns.names, "horizon": horizon}
        report, score = Report(feed, job.plot), Score(columns.names, job.level)

        def close() -> None:
            report.close(*score.table())
            report.draw(columns.names, job.level)

        with closing_with(close):
            for batch in feed.batches(lambda: (model, extra)):
                ahead = [_ahead(model, batch, columns, horizon, job.level)] if horizon else []
                _, Y, X = columns.split(batch.values)
                arguments = (Y, X, batch.t) if timed else (Y, X)
                replay = model.replay(batch.keys, *arguments) if job.key else model.replay(*arguments)
                results = cells(replay).results(job.level)
                out.write(output.lines(batch.labels(bool(job.key)), np.concatenate([results, *ahead], axis=2)))
                score.add(results, batch.keys)
                report.add(batch)
                report.keep(batch, results)


def _ahead(model: Any, batch: Batch, columns: Columns, horizon: int, level: float) -> np.ndarray:
    """After each of the rows that the model is about to learn, its forecast of the row so far on."""
    found = np.empty((len(batch.keys), len(columns.names), len(_AHEAD)))
    for key, rows in batch.by_key().items():
        own, part = model if key is None else model.get(key, model.prototype), batch.take(rows)
        names, table = ahead_of_each(own, columns.split(part.values)[1], part.t, horizon, level)
        found[rows] = table[:, [names.index(name) for name in columns.names]] if columns.by_name else table
    return found


def _kind(model: Any) -> Any:
    """The estimator that options are compared with."""
    return innermost(model) if isinstance(model, okf.Bank | okf.Nowcaster) else model


def _starting_model(job: Job, feed: Feed, shape: dict[str, Any], start: str | None, auto: bool) -> Any:
    """The state's model, or else the one that the options describe."""
    if (model := feed.model) is not None:
        path = job.state
        if start and type(_kind(other := checkpoint.load(start))) is not type(_kind(model)):
            raise StateConflict(f"--model holds a {type(other).__name__}, which contradicts the model in {path}")
        if feed.saved and "level" not in feed.saved:
            raise StateConflict(f"{path} is the state of watch, and run needs its own")
        if auto and not isinstance(_kind(model), okf.Auto):
            raise StateConflict(f"--auto contradicts {path}, which holds a {type(_kind(model)).__name__}")
    elif start:
        model, path = checkpoint.load(start), start
    else:
        with usage():
            model, path = job.auto() if auto else okf.VARMA(**dict[str, Any](p=2) | shape), ""
    model = okf.KalmanFilter(model) if isinstance(model, okf.StateSpace) else model
    if not hasattr(_kind(model), "forecast_dist"):
        raise StateConflict(f"{path} holds a {type(_kind(model)).__name__}, and run needs a forecaster")
    job._replace(state=path).resumed(
        feed.saved, **{name: (value, getattr(_kind(model), name, None)) for name, value in shape.items()}
    )
    if job.key and not isinstance(model, okf.Bank):
        with usage():
            model = okf.Bank(model)
    if isinstance(model, okf.Bank) and not (job.key or feed.saved):
        raise UsageError(f"{path} holds a Bank: name the --key column")
    return model
