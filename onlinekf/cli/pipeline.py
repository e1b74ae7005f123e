"""The stages before a command's model, and the resuming around it: source, table, grid, batches of steps."""

import contextlib
import dataclasses
import datetime as dt
import math
import os
import time
import zoneinfo
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from ..errors import TableError
from ..io import checkpoint
from ..io.tables.grid import INFER, Grid
from ..io.tables.reader import Extent
from ..io.tables.sheet import Options
from ..io.tables.table import Table
from ..io.tables.times import Numbered, Row
from ..service import streams
from ..stream.batch import Batch
from ..stream.time.calendar import Frequency
from ..stream.time.clock import Clock
from ..stream.time.stamps import Times, read_times, to_datetime
from .console import Signals, Stopped, tell, usage
from .resume import Output, Position, locked

_BATCH_CELLS, _BLOCK_CELLS = 2**13, 2**14
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 0.25, 0.1  # at most this often, and this share of the time


def _model_times(times: list[Any], tz: str | None) -> Times | None:
    kinds = set(map(type, times))
    if kinds & {str, type(None)}:
        return None
    zone = zoneinfo.ZoneInfo(tz) if tz else next(filter(None, (getattr(time, "tzinfo", None) for time in times)), None)
    if zone and isinstance(times[0], dt.date):  # a skipped day's label is a plain date
        times = [time if getattr(time, "tzinfo", None) else to_datetime(time).replace(tzinfo=zone) for time in times]
        times = [time.astimezone(zone) for time in times] if tz else times
    return read_times(times)


class Feed:
    """One input, from where the `state` file left off. While entered, it holds that file's lock and the signals.

    `model` is the state's model, and `saved` what a command kept beside it; both are None at a first start.
    """

    def __init__(self, file: str, state: str | None = None, follow: bool = False) -> None:
        self.file, self.state, self._follow = file, state, follow
        self.model: Any = None
        self.saved: dict[str, Any] | None = None
        self.repeated, self._unsaved, self._whole, self._due = 0, True, True, 0.0
        self._extent = Extent()
        if file != "-" and not streams.is_broker(file):
            os.stat(file)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self.signals = stack.enter_context(Signals())
            if self.state:
                stack.enter_context(locked(self.state))
            if self.state and os.path.exists(self.state):
                with self.signals.deferred():
                    self.model, self.saved = checkpoint.read(self.state)
            self._stack = stack.pop_all()
        self._position = Position(**self.saved["position"]) if self.saved else Position()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def open_table(self, options: Options, timed: bool = False, carries: bool = False, grows: bool = False) -> Table:
        """If it is `timed`, the model is to be given the times, and their step is inferred unless there is a `freq`."""
        options, self._timed = dataclasses.replace(options, freq=options.freq or INFER) if timed else options, timed
        with usage():
            self._grid = Grid(options.freq, lambda message: tell("warning", message))
        self._grid.last.update(self.saved["last"] if self.saved else {})
        clocks = self.saved.get("clocks", {}) if self.saved else {}
        self._grid.clocks.update({key: Clock("infer").restored(clock) for key, clock in clocks.items()})
        source = streams.open_stream(self.file, self._follow, tell, self._stack)
        self.table = Table(source, options, tell, carries, grows, sorts=timed)
        self._grid.survey(self.table.grid, self.table.first_times)
        self._stack.callback(self.table.close)
        self._size = max(1, _BATCH_CELLS // len(self.table.names))
        return self.table

    def open_output(self, path: str | None, header: str, cuts: bool = True) -> Output:
        self._output = Output(path, header, self._position if self.saved else None, self._stack, cuts)
        return self._output

    def step(self, key: Any = None) -> Frequency | None:
        """The grid that a key's rows are on, as far as it is known."""
        return self._grid.clocks[key].grid if key in self._grid.clocks else self.table.grid

    def save_soon(self) -> None:
        """Have the next checkpoint come straight after this batch."""
        self._unsaved, self._due = True, 0.0

    @property
    def time_label(self) -> str:
        return self.table.time.name or ("time" if self.table.time.columns else "row")

    def what_was_read(self) -> str:
        return self._extent.describe(self.table, self.step())

    @property
    def skipped(self) -> int:
        return self.table.sheet.skipped + self._grid.left_out

    def batches(
        self, keep: Callable[[], tuple[Any, dict[str, Any]]] | None = None, idle: Callable[[], None] | None = None
    ) -> Iterator[Batch]:
        """The steps that are new. Signals wait for each batch to be dealt with, and checkpoints come between.

        `keep()` gives the model, and what to save beside it. `idle()` is called when a pipe pauses.
        """
        self._keep, source, rows = keep, self.table.sheet.source, list[Numbered]()
        try:
            with self.signals.deferred():
                self._save()
            for found in self._position.unread(self.table.rows, self._grid.last, source.name):
                if found is not None:
                    rows.append(found)
                    if len(rows) < self._size:
                        continue
                with self.signals.deferred():
                    yield from self._steps(rows)
                    if found is None and idle:
                        idle()
                    wait = self._due - time.monotonic()
                    if self.state and (wait <= 0 or found is None and not source.ready(min(wait, 1.0))):
                        self._save()
                if found is not None and not self.state:  # a state keeps a checksum of each row
                    yield from self._blocks(found[0])
        except (TableError, Stopped):
            if self._whole:
                yield from self._finish(rows)
            raise
        yield from self._finish(rows)

    def _blocks(self, line: int) -> Iterator[Batch]:
        """The rows after a line, for as long as they are plain enough to be read in blocks."""
        while block := self.table.block(line, max(self._size, _BLOCK_CELLS // len(self.table.names))):
            line += len(block.times)
            t = _model_times(block.times, None) if self.table.key is None else None
            with self.signals.deferred():
                if t and self._grid.follows_on(block.times, t):
                    self._extent.add(len(block.times), block.times[0], block.times[-1])
                    yield Batch(block.times, block.keys, block.values, t if self._timed else None, block.cells)
                    self._position.steps += len(block.times)
                else:
                    yield from self._steps(list(block.rows()))

    def _steps(self, rows: list[Numbered]) -> Iterator[Batch]:
        """Use up the rows. While that is half done, the run is not whole, and is not saved."""
        steps, position = list[Row](), self._position
        self._whole, self._unsaved, failure = False, self._unsaved or bool(rows), None
        for line, row in rows:
            before = position.rows, position.digest
            try:
                if self.state and position.advance(row):
                    self.repeated += 1
                else:
                    steps += self._grid.steps(self.table.sheet, line, row)
            except TableError as error:
                (position.rows, position.digest), failure = before, error
                break
        if rows:
            self._extent.add(len(rows), rows[0][1].time, rows[-1][1].time)
        rows.clear()
        for first in range(0, len(steps), self._size):
            part = steps[first : first + self._size]
            times = [t if row.time is None else row.time for t, row in enumerate(part, position.steps + 1)]
            width, tz = len(self.table.names), self.table.sheet.options.tz  # a pipe may have brought new names
            values = np.array([row.values + [math.nan] * (width - len(row.values)) for row in part])
            t = _model_times([row.time for row in part], tz) if self._timed else None
            yield Batch(
                times, [row.key for row in part], values, t, [getattr(row.values, "cells", None) for row in part]
            )
            position.steps += len(part)
        self._whole = True
        if failure:
            raise failure

    def _finish(self, rows: list[Numbered]) -> Iterator[Batch]:
        with self.signals.deferred():
            try:
                yield from self._steps(rows)
            finally:
                self._save()
        if self.repeated:
            tell("note", f"{self.repeated:,} rows were passed over, as the state had already reached their times")

    def _save(self) -> None:
        if self.state and self._keep and self._unsaved and self._whole:
            started, (model, extra) = time.monotonic(), self._keep()
            self._output.secure(self._position)
            extra = extra | {"last": self._grid.last, "position": vars(self._position)}
            extra["clocks"] = {key: clock.dump() for key, clock in self._grid.clocks.items()}
            temporary = f"{os.path.realpath(self.state)}.tmp"
            checkpoint.write_atomically(self.state, checkpoint.encode(model, extra), temporary)
            self._unsaved, now = False, time.monotonic()
            self._due = now + max(_CHECKPOINT_SECONDS, (now - started) / _CHECKPOINT_SHARE)


@contextlib.contextmanager
def closing_with(report: Callable[[], None]) -> Iterator[None]:
    """Report at the end of the input, or at a signal; not after an error or a closed pipe."""
    try:
        yield
    except Stopped as stop:
        if stop.code:
            report()
        raise
    report()
