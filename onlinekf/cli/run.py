"""`onlinekf run`."""

import collections
import contextlib
import dataclasses
import os
import time
from typing import Any, NamedTuple

import numpy as np

import onlinekf as okf

from ..errors import TableError
from ..io import checkpoint, output, plots
from ..io.tables.reader import Numbered, Reader
from ..io.tables.sheet import Options
from ..io.tables.times import Row, Steps
from .console import Signals, StateConflict, Stopped, UsageError, distinct, tell, usage
from .resume import Output, Position, locked
from .score import Score

_BATCH_CELLS = 2**13
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 0.25, 0.1  # at most this often, and this share of the time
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


def _core(model: Any) -> Any:
    return model._model if isinstance(model, okf.Bank) else model.model if isinstance(model, okf.Nowcaster) else model


def _starting_model(job: Job) -> tuple[Any, dict[str, Any] | None]:
    """The model, and what a run saved with it."""
    saved = None
    if job.state and os.path.exists(job.state):
        (model, saved), path = checkpoint.read(job.state), job.state
        if job.model and type(_core(other := checkpoint.load(job.model))) is not type(_core(model)):
            raise StateConflict(f"--model holds a {type(other).__name__}, which contradicts the model in {path}")
    elif job.model:
        model, path = checkpoint.load(job.model), job.model
    else:
        with usage():
            model, path = okf.VARMA(**dict[str, Any](p=2) | job.shape), ""
    model = okf.KalmanFilter(model) if isinstance(model, okf.StateSpace) else model
    if not hasattr(_core(model), "forecast_dist"):
        raise StateConflict(f"{path} holds a {type(_core(model)).__name__}, and run needs a forecaster")
    given = {name: (value, getattr(_core(model), name, None)) for name, value in job.shape.items()}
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
    return model, saved


class Run:
    """One input through one model."""

    def __init__(self, job: Job, model: Any, saved: dict[str, Any] | None, reader: Reader, stack: Any) -> None:
        self.job, self.model, self.reader = job, model, reader
        self._choose_columns(saved)
        self.position = Position(**saved["position"]) if saved else Position()
        reader._steps.last.update(saved["last"] if saved else {})
        labels = [reader._time.name or ("time" if reader._time.columns else "row"), *[job.key or ""] * bool(job.key)]
        header = output.line(output.headings(labels, self.names))
        self.output = Output(job.out, header, self.position if saved else None, stack)
        self.score, self.recent = Score(self.names, job.level), collections.deque[Any](maxlen=_PLOTTED)
        self.unsaved, self.whole, self.due, self.repeated = True, True, 0.0, 0

    def _choose_columns(self, saved: dict[str, Any] | None) -> None:
        core, names, source = _core(self.model), self.reader.names, self.reader._sheet.source.name
        self.inputs = list(core._x.names)
        if absent := [name for name in self.inputs if name not in names]:
            raise StateConflict(f"the model needs the input {absent[0]!r}, which is not among the columns of {source}")
        self.names = [name for name in names if name not in self.inputs]
        known, self.by_name = list(saved["names"] if saved else core.names), True
        if core.names and not set(core.names) & {*self.names, *(saved["names"] if saved else ())}:
            self.by_name = False  # a model that learnt from arrays takes the columns in order
            if len(core.names) != len(self.names) or any(isinstance(n, str) and n != "y" for n in core.names):
                raise StateConflict(f"the model has the channels {known}, and {source} has {self.names}; see --columns")
        elif known:
            others = [name for name in self.names if name not in known]
            if len(others) == len(self.names) or self.reader._sheet.options.columns and set(known) != set(self.names):
                raise StateConflict(f"the columns {self.names} contradict the saved model, which has {known}")
            if others:
                tell("warning", f"left out, as the saved model does not have them: {others!r:.300}")
            self.names = known
        self._places = [
            [names.index(name) if name in names else -1 for name in group] for group in (self.names, self.inputs)
        ]
        if self.by_name and not known:
            with usage():  # refuse a model that is too large before any output
                core._allocate(tuple(self.names), ())

    def _replay(self, values: np.ndarray, keys: list[Any]) -> np.ndarray:
        Y, X = (np.c_[values, np.full(len(values), np.nan)][:, places] for places in self._places)
        tables = dict(zip(self.names, Y.T, strict=True)) if self.by_name else Y, X if self.inputs else None
        result = self.model.replay(keys, *tables) if self.job.key else self.model.replay(*tables)
        return output.results(Y, result, self.job.level)

    def _emit(self, rows: list[Row]) -> None:
        keys, first = [row.key for row in rows], self.position.steps + 1
        table = self._replay(np.array([row.values for row in rows]), keys)
        times = [first + t if row.time is None else row.time for t, row in enumerate(rows)]
        self.output.write(output.lines(list(zip(times, keys, strict=True) if self.job.key else zip(times)), table))
        self.position.steps += len(rows)
        self.score.add(table, keys)
        if self.job.plot:
            key = self.recent[0][1] if self.recent else keys[0]
            self.recent.extend(
                (times[t], key, table[t, : plots.MOST_CHANNELS]) for t in range(len(rows)) if keys[t] == key
            )

    def learn(self, batch: list[Numbered]) -> None:
        """Learn and write a batch. While that is half done, the run is not `whole`, and is not saved."""
        rows, size = list[Row](), max(1, _BATCH_CELLS // len(self.reader.names))
        self.whole, self.unsaved, failure = False, self.unsaved or bool(batch), None
        for line, row in batch:
            before = self.position.rows, self.position.digest
            try:
                if self.position.advance(row):
                    self.repeated += 1
                else:
                    rows += self.reader._step(line, row)
            except TableError as error:
                (self.position.rows, self.position.digest), failure = before, error
                break
        batch.clear()
        for first in range(0, len(rows), size):
            self._emit(rows[first : first + size])
        self.whole = True
        if failure:
            raise failure

    def save(self) -> None:
        if self.job.state and self.unsaved and self.whole:
            started = time.monotonic()
            self.output.secure(self.position)
            extra = {name: getattr(self.job, name) for name in ("key", "freq", "level")}
            extra |= {"names": self.names, "last": self.reader._steps.last, "position": vars(self.position)}
            temporary = f"{os.path.realpath(self.job.state)}.tmp"
            checkpoint.write_atomically(self.job.state, checkpoint.encode(self.model, extra), temporary)
            self.unsaved, now = False, time.monotonic()
            self.due = now + max(_CHECKPOINT_SECONDS, (now - started) / _CHECKPOINT_SHARE)

    def pump(self, signals: Signals) -> None:
        source, batch = self.reader._sheet.source, list[Numbered]()
        size = max(1, _BATCH_CELLS // len(self.reader.names))
        try:
            with signals.deferred():
                self.save()
            for found in self.position.unread(self.reader._stream, self.reader._steps.last, source.name):
                if found is not None:
                    batch.append(found)
                    if len(batch) < size:
                        continue
                with signals.deferred():
                    self.learn(batch)
                    wait = self.due - time.monotonic()
                    if self.job.state and (wait <= 0 or found is None and not source.ready(min(wait, 1.0))):
                        self.save()
                self.score.progress(source.position, source.size)
        except (TableError, Stopped):
            if self.whole:
                self._finish(batch, signals)
            raise
        self._finish(batch, signals)

    def _finish(self, batch: list[Numbered], signals: Signals) -> None:
        with signals.deferred():
            try:
                self.learn(batch)
            finally:
                self.save()

    def report(self) -> None:
        if self.repeated:
            tell("note", f"{self.repeated:,} rows were passed over, as the state had already reached their times")
        self.score.close(self.reader.skipped)
        if self.job.plot and self.recent:
            times, keys, rows = zip(*self.recent, strict=True)
            title = f"The last {len(rows)} rows" + (
                f" of key {output.printable(keys[0])}".replace("$", r"\$") if self.job.key else ""
            )
            plots.feed(self.job.plot, times, self.names, np.array(rows), self.job.level, title)


def stream(job: Job, options: Options) -> None:
    distinct(
        input=job.file, state=job.state, out=job.out, plot=job.plot, model=None if job.model == job.state else job.model
    )
    with usage():
        Steps(job.freq, print)
        if job.plot:
            plots.check(job.plot)
    if job.file != "-":
        os.stat(job.file)
    with Signals() as signals, contextlib.ExitStack() as stack:
        if job.state:
            stack.enter_context(locked(job.state))
        with signals.deferred():
            model, saved = _starting_model(job)
        if saved:
            job = job._replace(key=saved["key"], freq=saved["freq"])
        wanted = [*options.columns, *(name for name in _core(model)._x.names if name not in options.columns)]
        options = dataclasses.replace(options, key=job.key, freq=job.freq, columns=wanted if options.columns else ())
        run = Run(job, model, saved, stack.enter_context(Reader(job.file, options, tell)), stack)
        try:
            run.pump(signals)
        except Stopped as stop:
            if stop.code:
                run.report()
            raise
        run.report()
