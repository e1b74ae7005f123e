"""Inputs that a dict leaves out, for models in which a missing input keeps its last value.

An input that has only ever been given as 1 is a flag, and is 0 where it is left out. One that has been 0 too
keeps its value like any other, with a warning the first time that it is left switched on.
"""

import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..runtime.pointers import Array
from .tables import Names, Table

UNSEEN, ONES, BINARY = range(3)
_LARGEST_COUNT = 10
_FEWEST_FITTED = 40  # rows


class Flags(NamedTuple):
    habits: dict[Hashable, int]  # of the inputs that may yet be flags
    last: Array  # the model's own record of each input's last value

    def guard(self, take: Callable[[Any], bool], slots: Mapping[Hashable, int], target: Array) -> Callable[[Any], bool]:
        """A port's quick way in, which also refuses any row that would change a habit or need a warning."""
        watched, cells, last = (
            [(name, slots[name], habit) for name, habit in self.habits.items()],
            target.data,
            self.last,
        )

        def guarded(row: Any) -> bool:
            if not take(row):
                return False
            for name, slot, habit in watched:
                value = cells[slot]
                if value == value:
                    if habit == UNSEEN or value != 1.0 and (habit == ONES or value != 0.0):
                        return False
                elif type(row) is dict and name not in row:
                    if habit == BINARY and last[slot] == 1.0:
                        return False
                    if habit == ONES:
                        cells[slot] = 0.0  # type: ignore[call-overload]
            return True

        return guarded

    def settle(self, table: Table, known: Names, late_from: int | None) -> tuple[Table, dict[Hashable, int]]:
        """The table with zeros for the flags that it leaves out, and the habits after it.

        If `late_from` is given, an input that starts at that row or later counted as zero so far, and is warned of.
        """
        names, count = list(known if table.names is None else table.names), len(table.values)
        habits = self.habits | {name: UNSEEN for name in names if name not in known}
        if not habits or not count or table.kind is type(None) or len(names) != table.values.shape[1]:
            return table, self.habits
        gone = [name for name, habit in habits.items() if name not in names and habit != UNSEEN]
        values = np.c_[table.values, np.full((count, len(gone)), np.nan)]
        absent = np.ones(values.shape, bool)
        absent[:, : len(names)] = False if table.absent is None else table.absent
        for j, name in enumerate(names + gone):
            if name not in habits:
                continue
            if habits[name] == UNSEEN:
                _check_first_values(name, values[:, j], absent[:, j], late_from)
            last = self.last[known.index(name)] if name in known else 0.0
            if (habit := _switch_off(name, values[:, j], absent[:, j], habits[name], last)) is None:
                del habits[name]
            else:
                habits[name] = habit
        all_names = table.names and tuple(names + gone) or tuple(gone) or table.names
        return table._replace(values=values, names=all_names), habits


def _check_first_values(name: Hashable, column: Array, absent: Array, late_from: int | None) -> None:
    given = ~np.isnan(column)
    first = int(given.argmax())
    if late_from is not None and first >= late_from and given[first] and column[first] not in (0, 1):
        warnings.warn(
            f"input {name!r} starts late, and counted as zero so far: this model has no level of its own", stacklevel=7
        )
    if _looks_like_events(column, absent):
        warnings.warn(
            f"input {name!r} is left out of most rows, and keeps its last value there: give 0 if it is off",
            stacklevel=7,
        )


def _switch_off(name: Hashable, column: Array, absent: Array, habit: int, last: float) -> int | None:
    """Write zeros where an input that has only been 1 is left out. Returns its habit, or None if it is no flag."""
    given = ~np.isnan(column)
    other = np.logical_or.accumulate(given & (column != 0) & (column != 1))
    zero = np.logical_or.accumulate(column == 0) | (habit == BINARY)
    seen = np.logical_or.accumulate(given) | (habit != UNSEEN)
    source = np.maximum.accumulate(np.where(given, np.arange(len(column)), -1))
    latest = np.where(source >= 0, column[source], last)
    if left_on := (absent & zero & ~other & (latest == 1)).any():
        warnings.warn(
            f"input {name!r} is left out while it is 1, and keeps that value: "
            "give 0 to switch it off, or None to hold it",
            stacklevel=7,
        )
    column[absent & seen & ~zero & ~other] = 0.0
    return None if other[-1] or left_on else BINARY if zero[-1] else ONES if seen[-1] else UNSEEN


def _looks_like_events(column: Array, absent: Array) -> bool:
    """Small counts that are written only when they are not zero, at no regular step."""
    rows = np.flatnonzero(~np.isnan(column))
    counts = np.isin(column[rows], range(1, _LARGEST_COUNT + 1)).all() and (column[rows] > 1).any()
    return bool(counts and len(rows) > 4 and absent.mean() > 0.5 and len(set(np.diff(rows))) > 2)


def held(inputs: Array, last: Array) -> Array:
    """Inputs with each gap filled by the value before it."""
    values = np.vstack([last, inputs])
    source = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=0), axis=0)[1:]


def backfilled(inputs: Array, default: Array) -> Array:
    """The same, and before an input's first value that value; 0 if it is a flag's 1; `default` if it has none."""
    first = held(inputs[::-1], default)[-1]
    return held(inputs, np.where((first == 1) & np.isnan(inputs[0]), 0.0, first))


def from_the_inputs_start(rows: Array, inputs: Array, names: Names, lags: Any = 0) -> tuple[Array, Array]:
    """For a batch fit: the rows before an input was recorded, and those that its `lags` reach, become gaps.

    If too few would be left, all stay, and the input counts as having stood at its first value.
    """
    if not inputs.size or not np.isnan(inputs[0]).any():
        return rows, inputs
    complete, firsts = backfilled(inputs, np.zeros(inputs.shape[1])), (~np.isnan(inputs)).argmax(axis=0)
    starts = np.where((firsts > 0) & (complete[0] != 0), firsts + lags, 0)
    if len(rows) - (late := int(starts.max())) < min(_FEWEST_FITTED, late):
        warnings.warn(
            f"input {names[starts.argmax()]!r} starts too late to fit from there, so before then it counts as its "
            "first value",
            stacklevel=3,
        )
        late = 0
    return np.where(np.arange(len(rows))[:, None] < late, np.nan, rows), complete
