"""How the one-step forecasts of a run did."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .report import figure


class Score:
    """Running sums over tables of `Cells.results`."""

    def __init__(self, names: Sequence[Any], level: float) -> None:
        self.names, self.level, self.rows = names, level, 0
        self._sums = np.zeros((5, len(names)))  # values, scored, covered, squared errors, the last value's
        self._last: dict[Hashable, np.ndarray] = {}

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

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """The headings, and a row for each channel."""
        values, scored, covered, ours, naive = self._sums
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = values, self.rows - values, np.sqrt(ours / scored), np.sqrt(ours / naive), covered / scored
        forms = ",.0f", ",.0f", ".4g", ".3f", ".1%"
        rows = [[name, *map(figure, row, forms)] for name, *row in zip(self.names, *columns, strict=True)]
        return ["values", "gaps", "RMSE", "RMSE / last value's", f"{self.level * 100:g}% coverage"], rows
