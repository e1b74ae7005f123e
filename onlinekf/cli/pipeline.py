"""The stages before a command's model, and the resuming around it: source, table, grid, batches of steps."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import TableError
from ..io import checkpoint
from ..io.tables.grid import Grid
from ..io.tables.sheet import Options
from ..io.tables.table import Table
from ..io.tables.times import Numbered, Row
from .console import Signals, Stopped, tell, usage
from .resume import Output, Position, locked

_BATCH_CELLS = 2**13
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 0.25, 0.1  # at most this often, and this share of the time


class Batch(NamedTuple):
    """Steps in order. One that has no time has its number instead."""

    times: list[Any]
    keys: list[Any]
    values: np.ndarray

    def labels(self, keyed: bool) -> list[tuple[Any, ...]]:
        return list(zip(self.times, self.keys, strict=True) if keyed else zip(self.times))


class Feed:
    """One input, from where the `state` file left off. While entered, it holds that file's lock and the signals.

    `model` is the state's model, and `saved` what a command kept beside it; both are None at a first start.
    """

    def __init__(self, file: str, state: str | None = None) -> None:
        self.file, self.state = file, state
        self.model: Any = None
        self.saved: dict[str, Any] | None = None
        self.repeated, self._unsaved, self._whole, self._due = 0, True, True, 0.0
        if file != "-":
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

    def open_table(self, options: Options) -> Table:
        with usage():
            self._grid = Grid(options.freq, lambda message: tell("warning", message))
        self._grid.last.update(self.saved["last"] if self.saved else {})
        self.table = Table(self.file, options, tell)
        self._stack.callback(self.table.close)
        self._size = max(1, _BATCH_CELLS // len(self.table.names))
        return self.table

    def open_output(self, path: str | None, header: str) -> Output:
        self._output = Output(path, header, self._position if self.saved else None, self._stack)
        return self._output

    @property
    def time_label(self) -> str:
        return self.table.time.name or ("time" if self.table.time.columns else "row")

    @property
    def skipped(self) -> int:
        return self.table.sheet.skipped + self._grid.left_out

    def batches(self, keep: Callable[[], tuple[Any, dict[str, Any]]] | None = None) -> Iterator[Batch]:
        """The steps that are new. Signals wait for each batch to be dealt with, and checkpoints come between.

        `keep()` gives the model, and what to save beside it.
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
                    wait = self._due - time.monotonic()
                    if self.state and (wait <= 0 or found is None and not source.ready(min(wait, 1.0))):
                        self._save()
        except (TableError, Stopped):
            if self._whole:
                yield from self._finish(rows)
            raise
        yield from self._finish(rows)

    def _steps(self, rows: list[Numbered]) -> Iterator[Batch]:
        """Use up the rows. While that is half done, the run is not whole, and is not saved."""
        steps, position = list[Row](), self._position
        self._whole, self._unsaved, failure = False, self._unsaved or bool(rows), None
        for line, row in rows:
            before = position.rows, position.digest
            try:
                if position.advance(row):
                    self.repeated += 1
                else:
                    steps += self._grid.steps(self.table.sheet, line, row)
            except TableError as error:
                (position.rows, position.digest), failure = before, error
                break
        rows.clear()
        for first in range(0, len(steps), self._size):
            part = steps[first : first + self._size]
            times = [t if row.time is None else row.time for t, row in enumerate(part, position.steps + 1)]
            yield Batch(times, [row.key for row in part], np.array([row.values for row in part]))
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
