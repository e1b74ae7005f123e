"""What a command shows beside its output: a progress line, a closing table, and the rows kept for a picture."""

import collections
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..io import plots
from ..stream.batch import Batch
from ..stream.plots import printable
from .pipeline import Feed

_SHOWN, _PLOTTED = 40, 500


def show_table(headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """A row for each channel, on standard error."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table("channel", box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows[:_SHOWN]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    print("\033[K" * sys.stderr.isatty(), end="", file=sys.stderr)
    Console(stderr=True, highlight=False, width=None if sys.stderr.isatty() else 200).print(table)
    if len(rows) > _SHOWN:
        print(f"and {len(rows) - _SHOWN} more channels", file=sys.stderr)


def figure(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "-"


class Report:
    """For a picture at `plot`, it keeps the first key's latest rows."""

    def __init__(self, feed: Feed, plot: str | None, plotted: int = _PLOTTED) -> None:
        self.feed, self.plot, self.rows = feed, plot, 0
        self.recent = collections.deque[Any](maxlen=plotted)  # of a time, a key and what is to be drawn
        self._started = self._shown = time.monotonic()

    def add(self, batch: Batch) -> None:
        self.rows += len(batch.keys)
        if sys.stderr.isatty() and time.monotonic() > self._shown + 0.2:
            self._shown, source = time.monotonic(), self.feed.table.sheet.source
            share = f"{min(1.0, source.position / source.size):.0%}, " if source.size else ""
            print(f"\033[K{share}{self.rows:,} rows", end="\r", file=sys.stderr, flush=True)

    def keep(self, batch: Batch, results: Iterable[Any]) -> None:
        if self.plot:
            first = self.recent[0][1] if self.recent else batch.keys[0]
            self.recent.extend(row for row in zip(batch.times, batch.keys, results, strict=True) if row[1] == first)

    def close(self, headings: Sequence[str], rows: Sequence[Sequence[Any]], *facts: str) -> None:
        show_table(headings, rows)
        speed, skipped = self.rows / (time.monotonic() - self._started), self.feed.skipped
        print(self.feed.what_was_read(), *facts, sep="\n", file=sys.stderr)
        print(
            f"{self.rows:,} rows, {speed:,.0f} rows a second" + f", {skipped:,} skipped" * bool(skipped),
            file=sys.stderr,
        )

    def title(self, what: str = "") -> str:
        key = self.recent[0][1]
        return (what or f"The last {len(self.recent):,} rows") + ("" if key is None else f" of key {key}")

    def draw(self, names: Sequence[Any], level: float, line: str = "one-step forecast", title: str = "") -> None:
        """For rows of `Cells.results`."""
        if self.plot and self.recent:
            times, _, rows = zip(*self.recent, strict=True)
            plots.feed(self.plot, times, names, np.array(rows), level, self.title(title), line)
