"""Some steps of one feed, or of several."""

import collections
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .time.stamps import Times


class Batch(NamedTuple):
    """Steps in order. One that has no time has its number instead, and then `t`, for a model, is None."""

    times: list[Any]
    keys: list[Any]
    values: np.ndarray
    t: Times | None
    cells: Sequence[list[str] | None] = ()  # each step's text, if that was asked for

    def labels(self, keyed: bool) -> list[tuple[Any, ...]]:
        return list(zip(self.times, self.keys, strict=True) if keyed else zip(self.times))

    def take(self, rows: Sequence[int]) -> "Batch":
        times, keys = [self.times[row] for row in rows], [self.keys[row] for row in rows]
        return Batch(times, keys, self.values[list(rows)], self.t and self.t.take(list(rows)))

    def by_key(self) -> dict[Any, list[int]]:
        found = collections.defaultdict[Any, list[int]](list)
        for row, key in enumerate(self.keys):
            found[key].append(row)
        return found


def joined_times(parts: Sequence[Times | None]) -> Times | None:
    if len(known := [part for part in parts if part]) < len(parts):
        return None
    utc, local = np.concatenate([part.utc for part in known]), np.concatenate([part.local for part in known])
    return Times(utc, local, known[-1].dress)


def joined(batches: Sequence[Batch]) -> Batch:
    times = list(itertools.chain.from_iterable(batch.times for batch in batches))
    keys = list(itertools.chain.from_iterable(batch.keys for batch in batches))
    return Batch(
        times, keys, np.vstack([batch.values for batch in batches]), joined_times([batch.t for batch in batches])
    )
