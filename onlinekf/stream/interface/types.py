"""The types of what users pass in."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np


class FrameLike(Protocol):
    """A frame or a series of pandas, polars or pyarrow."""

    def __len__(self) -> int: ...
    def __getitem__(self, key: Any, /) -> Any: ...


class Offset(Protocol):
    """A pandas offset or period."""

    @property
    def freqstr(self) -> Any: ...


Number = float | np.number | None
Date = dt.date | np.datetime64 | str | Offset
Time = Date | float | np.number
Freq = str | dt.timedelta | np.timedelta64 | float | Offset | None
Horizon = int | np.integer | str | dt.timedelta | np.timedelta64 | Offset  # rows, or a duration
RowLike = Number | Mapping[Any, Any] | Sequence[Any] | np.ndarray | FrameLike
TableLike = Mapping[Any, Any] | Iterable[Any] | np.ndarray | FrameLike
TimesLike = str | Iterable[Any] | FrameLike  # one for each row, or the name of their column
Values = Any  # a row, in the kind that was last given: a float, a dict, a list or an array
Seed = int | np.random.Generator | np.random.SeedSequence | None
