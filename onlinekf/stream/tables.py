"""Rows and tables as users give them, turned into arrays of doubles and back."""

import decimal
import functools
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from ..errors import InputError, InputTypeError
from ..runtime.pointers import Array
from ..steps.row import LARGEST, out_of_range
from .frames import as_columns, as_frame, as_rows, as_series, first_column
from .time.stamps import Dress, Times, as_list, is_date, read_times

Names = tuple[Hashable, ...]
Rejects = dict[Any, InputError] | None  # if given, it collects bad cells by row, and they read as missing
NUMBER = numbers.Real | decimal.Decimal | np.bool_


class Table(NamedTuple):
    """Checked values, with NaN for what is missing."""

    values: Array  # (rows, columns)
    names: Names | None  # None if the columns are known by position only
    kind: type  # float, dict, list or ndarray: what one row of it looks like
    wrap: Callable[[Array], Any] = np.asarray  # dresses an array of this shape as the table came
    ordered: bool = True  # whether the order of the names was the user's choice
    times: Times | None = None
    index: Any = None  # a pandas index
    absent: Array | None = None  # the cells that a list of dicts left out
    label: Hashable = None  # a series' name
    backend: str | None = None  # a frame's library


def in_order(names: Iterable[Hashable]) -> Names:
    """Sorted, so that slots do not depend on the order of a dict's keys."""
    names = list(names)
    try:
        return tuple(sorted(names))  # type: ignore[type-var]
    except TypeError:
        return tuple(sorted(names, key=lambda name: (type(name).__name__, str(name))))


def _pandas_na() -> Any:
    return getattr(sys.modules.get("pandas"), "NA", None)


def to_float(value: Any, role: str, name: Hashable, row: int | None = None, rejects: Rejects = None) -> float:
    """One cell, or an error that names it."""
    if type(value) is float or isinstance(value, NUMBER):
        if not (value == value and abs(value) > LARGEST):  # type: ignore[operator]
            return float(value)  # type: ignore[arg-type]
        error, problem = InputError, f"values must be finite, and at most {LARGEST:g} in size"
    elif value is None or value is np.ma.masked or value is _pandas_na():
        return math.nan
    elif isinstance(value, np.ndarray) and value.ndim == 0:
        return to_float(value[()], role, name, row, rejects)
    else:
        error, problem = InputTypeError, "a number or a missing value is needed"
        problem += "; a time goes in t=" * is_date(value)
    shown = value.item() if isinstance(value, np.generic) else value
    found = error(f"{role} {name!r} is {shown!r:.80}{'' if row is None else f' in row {row}'}: {problem}")
    if rejects is None:
        raise found
    rejects.setdefault(row, found)
    return math.nan


def _cells(array: Array, role: str, names: Sequence[Hashable], rejects: Rejects = None, single: bool = False) -> Array:
    if array.dtype.kind in "biuf":
        values = np.ma.filled(array.astype(float), np.nan) if isinstance(array, np.ma.MaskedArray) else array
        values = np.require(values, float, ["C", "W", "A", "E"])
        if not out_of_range(values.ravel()):
            return values
        values, cells = values.copy(), np.argwhere(np.abs(values) > LARGEST)
    else:
        values, cells = np.empty(array.shape), np.ndindex(array.shape)  # type: ignore[assignment]
    for t, j in cells:
        name = names[j] if len(names) == array.shape[1] else int(j)
        values[t, j] = to_float(array[t, j], role, name, None if single else int(t), rejects)
    return values


def _array(data: Any, role: str) -> Array:
    if isinstance(data, np.ndarray):
        return np.asarray(data) if isinstance(data, np.matrix) else data
    try:
        if not isinstance(data, list | tuple) or not any(item is np.ma.masked for item in data):
            array = np.asarray(data)
            if array.dtype.kind in "biuf":
                return array
        return np.array(data, object)
    except ValueError:
        raise InputError(f"the rows have different numbers of {role}s") from None


def _labelled(row: Any) -> dict[Hashable, Any] | None:
    """A row's cells by name, if it has names."""
    if isinstance(row, Mapping) or nw.dependencies.is_pandas_series(row):
        return dict(row.items())
    return row._asdict() if isinstance(row, tuple) and hasattr(row, "_asdict") else None


def as_row(row: Any, role: str, known: Names) -> Table:
    """One row: a number, a mapping, a labelled series or a flat sequence. None is a row with nothing in it."""
    if row is None:
        return Table(np.empty((1, 0)), (), type(None))
    if (cells := _labelled(row)) is not None:
        if isinstance(row, tuple) and known and not all(isinstance(name, str) for name in known):
            return as_row(list(row), role, known)  # the model knows its channels by position
        values = [to_float(value, role, name) for name, value in cells.items()]
        return Table(np.array([values], float), tuple(cells), dict, ordered=False)
    array = _array(row, role)
    if array.ndim == 0:
        name = known[0] if len(known) == 1 else "y" if role in ("channel", "target") else 0
        return Table(np.array([[to_float(row, role, name)]]), None, float)
    if array.ndim > 1:
        raise InputError(f"a row of {role}s must be flat, and this one has shape {array.shape}")
    kind = list if isinstance(row, list | tuple) else np.ndarray
    return Table(_cells(array[None], role, known, single=True), None, kind)


def _stack(columns: Mapping[Hashable, Any], role: str, rejects: Rejects) -> Array:
    arrays = {name: _array(column, role) for name, column in columns.items()}
    first = next(iter(arrays.values()), np.empty(0))
    for name, array in arrays.items():
        if array.ndim != 1 or array.shape != first.shape:
            raise InputError(f"{role} {name!r} has shape {array.shape}, and columns of one length are needed")
    parts = [_cells(array[:, None], role, [name], rejects) for name, array in arrays.items()]
    return np.hstack(parts) if parts else np.empty((0, 0))


def _column(series: Any) -> Any:
    if series.dtype.is_integer() and not series.null_count():
        return series.to_numpy()  # Arrow would refuse to round a large one
    exact = series.dtype.is_float() or series.dtype.is_numeric() and series.implementation.is_pandas_like()
    return series.cast(nw.Float64).to_numpy() if exact else series.to_list()


def _times(values: Any, dress: Dress, rejects: Rejects) -> Times:
    """A row with no time joins the `rejects`, and has another's in its place."""
    try:
        return read_times(values, dress)
    except InputError:
        given = as_list(values) if rejects is not None and isinstance(values, Iterable) else []
        missing = {row for row, time in enumerate(given) if time is None or time is _pandas_na() or time != time}
        if rejects is None or len(missing) in (0, len(given)):
            raise
    rejects.update({row: InputError(f"the time of row {row} is missing") for row in missing})
    other = next(time for row, time in enumerate(given) if row not in missing)
    return read_times([other if row in missing else time for row, time in enumerate(given)], dress)


def _index_times(index: Any, backend: str) -> Times | None:
    """The times in a pandas index, if it holds dates."""
    if index is None or not len(index):
        return None
    if index.nlevels > 1:  # its dates are used if no other level varies
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        varying = [level for level in levels if level.nunique() > 1]
        if len(varying) > 1 and any(is_date(level[0]) for level in varying):
            warnings.warn("the index has dates beside another level, and is not used: a Bank takes it", stacklevel=5)
        index = varying[0] if len(varying) == 1 else None
    if index is None or not (is_date(index[0]) or index.dtype.kind == "m"):
        return None
    try:
        return read_times(index, Dress(name=index.name or "time", backend=backend))
    except InputError as error:
        warnings.warn(f"the dates of the index are not used, whatever the freq: {error}", stacklevel=5)
        return None


def _time_column(firsts: Mapping[Hashable, Any], t: Any, dated: bool = False) -> Any:
    """The name of the column that holds the time, given each column's first value; else None."""
    if isinstance(t, str):
        if t not in firsts:
            raise InputError(f"the table has no column {t!r} for t: it has {list(firsts)!r:.200}")
        return t
    found = [] if dated or t is not None else [name for name, value in firsts.items() if is_date(value)]
    if len(found) > 1:
        raise InputError(f"the columns {found!r:.200} all hold dates: keep one, which is the time")
    return found[0] if found else None


def _from_frame(frame: Any, role: str, rejects: Rejects, t: Any) -> Table:
    index, backend, native = nw.maybe_get_index(frame), str(frame.implementation), frame.to_native()
    times, names, when = _index_times(index, backend), tuple(frame.columns), None
    if index is not None and not isinstance(t, str) and all(kind == np.float64 for kind in native.dtypes):
        values = _cells(native.to_numpy(), role, names, rejects)
    else:
        others = [
            name for name, kind in frame.schema.items() if not kind.is_numeric() or name is t or isinstance(t, str)
        ]
        firsts = {name: next(iter(frame.get_column(name).drop_nulls()[:1].to_list()), None) for name in others}
        if (when := _time_column(firsts, t, times is not None)) is not None:
            times = _times(
                frame.get_column(when).to_native(), Dress(name=when, indexed=False, backend=backend), rejects
            )
        names = tuple(name for name in names if name != when)
        values = _stack({name: _column(frame.get_column(name)) for name in names}, role, rejects)
    kept = {} if when is None else {when: frame.get_column(when).to_native()}
    wrap = functools.partial(as_frame, backend, index, tuple(frame.columns), kept)
    return Table(
        values if names else np.empty((len(frame), 0)), names, dict, wrap, times=times, index=index, backend=backend
    )


def _from_series(series: Any, role: str, known: Names, rejects: Rejects) -> Table:
    index, backend, label = nw.maybe_get_index(series), str(series.implementation), series.name
    label = None if label == "" else label
    shown = label if label is not None else known[0] if len(known) == 1 else "y" if role == "channel" else 0
    values, wrap = (
        _stack({shown: _column(series)}, role, rejects),
        functools.partial(as_series, backend, index, series.name),
    )
    return Table(
        values, None, float, wrap, times=_index_times(index, backend), index=index, label=label, backend=backend
    )


def _from_columns(data: Mapping[Hashable, Any], role: str, rejects: Rejects, t: Any) -> Table:
    series = [column for column in data.values() if nw.dependencies.is_pandas_series(column)]
    index = series[0].index if series else None
    if any(not column.index.equals(index) for column in series):
        warnings.warn(f"the {role}s have different indexes, yet are matched by position", stacklevel=5)
    times = _index_times(index, "pandas")
    firsts = {name: next(iter(column), None) if isinstance(column, Iterable) else None for name, column in data.items()}
    kept = {} if (when := _time_column(firsts, t, times is not None)) is None else {when: data[when]}
    times = _times(data[when], Dress(name=when, indexed=False), rejects) if kept else times
    columns = {name: column for name, column in data.items() if name not in kept}
    wrap = functools.partial(as_columns, tuple(data), kept)
    return Table(_stack(columns, role, rejects), tuple(columns), dict, wrap, times=times, index=index)


def _from_rows(data: Sequence[Any], role: str, rejects: Rejects, t: Any) -> Table:
    rows = [{} if row is None else _labelled(row) for row in data]
    if None in rows:
        raise InputTypeError(f"the rows of {role}s must all be dicts, or none of them")
    cells: list[dict[Hashable, Any]] = rows  # type: ignore[assignment]
    kept, times = {}, None
    if (when := _time_column(cells[0], t)) is not None:
        kept = {when: [row.get(when) for row in cells]}
        times = _times(kept[when], Dress(name=when, indexed=False), rejects)
    elif all(is_date(getattr(row, "name", None)) for row in data):
        times = read_times([row.name for row in data])
    keys = in_order({name for row in cells for name in row} - kept.keys())
    values = [[to_float(row.get(name), role, name, i, rejects) for name in keys] for i, row in enumerate(cells)]
    absent = None
    if role == "input":
        absent = np.array(
            [[given is not None and name not in row for name in keys] for given, row in zip(data, cells, strict=True)],
            bool,
        )
    wrap = functools.partial(as_rows, keys, kept)
    return Table(np.array(values, float).reshape(len(data), len(keys)), keys, dict, wrap, False, times, absent=absent)


def _read(data: Any, role: str, known: Names, rejects: Rejects, t: Any) -> Table:
    if not isinstance(data, np.ndarray | list | tuple | Mapping):
        if (arrow := nw.dependencies.get_pyarrow()) and isinstance(data, arrow.RecordBatch | arrow.Array):
            data = arrow.chunked_array([data]) if isinstance(data, arrow.Array) else arrow.Table.from_batches([data])
        found = nw.from_native(data, allow_series=True, eager_only=True, pass_through=True)
        if isinstance(found, nw.Series):
            return _from_series(found, role, known, rejects)
        if isinstance(found, nw.DataFrame):
            return _from_frame(found, role, rejects, t)
        if isinstance(data, Iterable) and not isinstance(data, str):
            data = list(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_columns(data, role, rejects, t)
    if isinstance(data, list | tuple) and any(
        _labelled(row) is not None for row in data[:100] if type(row) is not float
    ):
        return _from_rows(data, role, rejects, t)
    array = _array(data, role)
    if array.ndim == 1:
        return Table(_cells(array[:, None], role, known, rejects), None, float, first_column)
    if array.ndim != 2:
        raise InputError(f"a table of {role}s must have shape (rows, {role}s), not {array.shape}")
    return Table(_cells(array, role, known, rejects), None, np.ndarray)


def as_table(data: Any, role: str, known: Names, rejects: Rejects = None, t: Any = None) -> Table:
    """Many rows: an array, a data frame or series, a dict of columns, or a list of rows.

    `t` holds their times, or names the column that does. Without it they are the index of dates, or the one
    column of dates.
    """
    table = _read(data, role, known, rejects, t)
    if t is not None and not isinstance(t, str):
        table = table._replace(times=_times(t, Dress(), rejects))
    if t is not None and (table.times is None or len(table.times.utc) != len(table.values)):
        raise InputError(f"t must hold one time for each of the {len(table.values)} rows, or name a column")
    return table if len(table.values) else table._replace(times=None)


def taken(table: Table, rows: Array) -> Table:
    """Some of a table's rows."""
    absent, times = None if table.absent is None else table.absent[rows], table.times and table.times.take(rows)
    return table._replace(values=table.values[rows], absent=absent, times=times, index=None)


def matched(rows: Table, other: Table, role: str) -> Table:
    """The rows of `other` that go with `rows`: by their times or their index, if both have one, else by position."""
    places = None
    if rows.times and other.times:
        mine, theirs = rows.times.utc, other.times.utc
        if np.array_equal(mine, theirs):
            return other
        order = np.argsort(theirs)
        places = order[np.minimum(np.searchsorted(theirs, mine, sorter=order), len(order) - 1)]
        places = np.where((theirs[places] == mine) & (len(np.unique(theirs)) == len(theirs)), places, -1)
    elif rows.index is not None and other.index is not None and not rows.index.equals(other.index):
        places = other.index.get_indexer(rows.index) if other.index.is_unique else np.full(1, -1)
        numbered = [np.array_equal(index, np.arange(len(index))) for index in (rows.index, other.index)]
        places = None if any(numbered) and (places < 0).any() else places  # 0, 1, 2, ... only counts the rows
    if places is not None and (places >= 0).all():
        return taken(other, places)
    if len(other.values) != len(rows.values):
        name = f" {other.names[0]!r}" if other.names else ""
        raise InputError(f"wrong length: {role}{name} has {len(other.values)} rows, and {len(rows.values)} are needed")
    if places is not None:
        warnings.warn(
            f"the index or dates of the {role}s are not those of the rows, so they are matched by position: align "
            "them, or pass plain arrays",
            stacklevel=5,
        )
    return other
