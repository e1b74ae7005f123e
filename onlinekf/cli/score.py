"""The closing table of a run, and its progress line."""

import sys
import time
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..io.output import printable

_SHOWN = 40


class Score:
    """Running sums over tables of `Cells.results`."""

    def __init__(self, names: Sequence[Any], level: float) -> None:
        self.names, self.level, self.rows = names, level, 0
        self._sums = np.zeros((5, len(names)))  # values, scored, covered, squared errors, the last value's
        self._last: dict[Hashable, np.ndarray] = {}
        self._started = self._shown = time.monotonic()

    def add(self, table: np.ndarray, keys: Sequence[Hashable]) -> None:
        values, _, predicted, low, high = table.transpose(2, 0, 1)
        last, blank = np.empty(values.shape), np.full(len(self.names), np.nan)
        for t, (key, row, gaps) in enumerate(zip(keys, values, np.isnan(values), strict=True)):
            last[t] = self._last.get(key, blank)
            self._last[key] = np.where(gaps, last[t], row)
        scored = ~np.isnan(values + last + low)
        errors = [np.where(scored, values - guess, 0.0) ** 2 for guess in (predicted, last)]
        self._sums += np.sum([~np.isnan(values), scored, scored & (low <= values) & (values <= high), *errors], axis=1)
        self.rows += len(table)

    def progress(self, done: int, size: int) -> None:
        if sys.stderr.isatty() and time.monotonic() > self._shown + 0.2:
            self._shown = time.monotonic()
            share = f"{min(1.0, done / size):.0%}, " if size else ""
            print(f"\033[K{share}{self.rows:,} rows", end="\r", file=sys.stderr, flush=True)

    def close(self, skipped: int = 0) -> None:
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        speed = self.rows / (time.monotonic() - self._started)
        table = Table("channel", box=None, pad_edge=False)
        for heading in "values", "gaps", "RMSE", "RMSE / last value's", f"{self.level * 100:g}% coverage":
            table.add_column(heading, justify="right", no_wrap=True)
        for name, (values, scored, covered, ours, naive) in list(zip(self.names, self._sums.T, strict=True))[:_SHOWN]:
            scores = ["-"] * 3
            if scored:
                scores = [
                    f"{np.sqrt(ours / scored):.4g}",
                    f"{np.sqrt(ours / naive):.3f}" if naive else "-",
                    f"{covered / scored:.1%}",
                ]
            table.add_row(Text(printable(name)), f"{values:,.0f}", f"{self.rows - values:,.0f}", *scores)
        print("\033[K" * sys.stderr.isatty(), end="", file=sys.stderr)
        Console(stderr=True, highlight=False, width=None if sys.stderr.isatty() else 200).print(table)
        more = f"and {len(self.names) - _SHOWN} more channels\n" if len(self.names) > _SHOWN else ""
        print(
            f"{more}{self.rows:,} rows, {speed:,.0f} rows a second" + f", {skipped:,} skipped" * bool(skipped),
            file=sys.stderr,
        )
