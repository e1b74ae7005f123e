"""The types of what users pass in, and get back."""

import datetime as dt
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike


class FrameLike(Protocol):
    """A frame or a series of pandas, polars or pyarrow."""

    def __len__(self) -> int: ...
    def __getitem__(self, key: Any, /) -> Any: ...


class Offset(Protocol):
    """A pandas offset or period."""

    @property
    def freqstr(self) -> Any: ...


class Drawable(Protocol):
    """matplotlib's Axes."""

    def fill_between(self, *arguments: Any, **options: Any) -> Any: ...


Number = float | np.number | None
Date = dt.date | np.datetime64 | str | Offset
Time = Date | float | np.number
Freq = str | dt.timedelta | np.timedelta64 | float | Offset | None
Horizon = int | np.integer | str | dt.timedelta | np.timedelta64 | Offset  # rows, or a duration
RowLike = Number | Mapping[Any, Any] | Sequence[Any] | np.ndarray | FrameLike
TableLike = Mapping[Any, Any] | Iterable[Any] | np.ndarray | FrameLike
TimesLike = str | Iterable[Any] | FrameLike  # one for each row, or the name of their column
Seed = int | np.random.Generator | np.random.SeedSequence | None
AxesLike = Drawable | Iterable[Drawable]  # one for each channel
Residual = Callable[[np.ndarray, np.ndarray], ArrayLike]  # of a reading, and the one that was expected

# Results whose kind follows what the model was given, perhaps many calls ago, which no type checker can know.
Values = Any  # a row: a float, a dict, a list or an array
ByTarget = Any  # for an RLS with several targets, a dict of what one target gives
Filled = Any  # a table: an array, a dict of columns, or a frame of its library
Label = Any  # a time: a date, a datetime or a number; None if rows have no times
MaybeNone = Any  # as in typeshed: it may be None, but a user who gave times should not have to check
Drawn = Any  # matplotlib's Axes for one channel, and an array of them for several
