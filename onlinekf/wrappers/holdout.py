"""Learning a long table, with a backtest of its end that takes the same time however long the table is."""

import collections
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..stream.batch import Batch, joined
from .backtest import Tally, tally_of
from .bank import Bank

_TESTED_ROWS, _TESTED_CELLS, _FEWEST_ROWS, _TESTED_KEYS = 1000, 20_000, 100, 10
Columns = dict[str, np.ndarray]


class Holdout:
    """Teaches a model, or a `Bank`. It keeps the latest rows back, to be tested before they are learnt.

    A batch has the `columns`, of which some are `inputs` and the rest are the channels `names`.
    """

    def __init__(self, model: Any, columns: Sequence[str], inputs: Sequence[str]) -> None:
        self._model, self._columns, self._inputs = model, columns, inputs
        self.names = [name for name in columns if name not in inputs]
        self.counts = collections.Counter[Any]()  # of each key's rows
        self.coming: dict[Any, Columns | None] = {}  # after `finish`, each key's inputs beyond its last values
        self._keyed = isinstance(model, Bank)
        rows = max(_FEWEST_ROWS, min(_TESTED_ROWS, _TESTED_CELLS // len(columns)))
        self._tested = rows * (_TESTED_KEYS if self._keyed else 1)
        self._held = collections.deque[Batch]()
        self._before: dict[Any, tuple[Any, Batch]] = {}  # the first keys' models before their latest rows, with those

    def _tables(self, batch: Batch) -> tuple[Columns, Columns | None]:
        columns = dict(zip(self._columns, batch.values.T, strict=True))
        return {name: columns[name] for name in self.names}, {name: columns[name] for name in self._inputs} or None

    def channels(self, batch: Batch) -> np.ndarray:
        return np.column_stack(list(self._tables(batch)[0].values()))

    def _learn(self, batch: Batch) -> None:
        self._model.learn_many(*[batch.keys] * self._keyed, *self._tables(batch), t=batch.t)

    def model_of(self, key: Any) -> Any:
        return self._model.get(key, self._model.prototype) if self._keyed else self._model

    def add(self, batch: Batch) -> None:
        """With inputs all rows are kept, as any key's may turn out to be its future."""
        self._held.append(batch._replace(cells=()))
        self.counts.update(batch.keys)
        while not self._inputs and sum(len(part.keys) for part in self._held) - len(self._held[0].keys) >= self._tested:
            self._learn(self._held.popleft())

    def finish(self) -> None:
        """Learn the rows that were kept back."""
        last = joined(self._held)
        if self._inputs:
            past, seen = list[int](), ~np.isnan(self.channels(last)).all(axis=1)
            for key, rows in last.by_key().items():
                count = 1 + max(np.flatnonzero(seen[rows]), default=-1)
                past += rows[:count]
                self.coming[key] = self._tables(last.take(rows[count:]))[1]
            last = last.take(sorted(past))
        groups = list(last.by_key().items())[:_TESTED_KEYS]
        self._before = {key: (copy.deepcopy(self.model_of(key)), last.take(rows)) for key, rows in groups}
        self._learn(last)

    @property
    def tested_keys(self) -> list[Any]:
        return list(self._before)

    def backtest(self, horizon: int, level: float) -> Tally:
        """From each of the latest rows, but for those in a key's first quarter."""
        tally = Tally(horizon, len(self.names), level)
        for key, (model, part) in self._before.items():
            rows, (Y, X) = len(part.keys), self._tables(part)
            first = max(rows - self._tested, self.counts[key] // 4 - (self.counts[key] - rows), 0)
            tally.sums += tally_of(model, Y, part.t, horizon, level, first, X).sums
        return tally
