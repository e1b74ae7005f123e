"""Rows and tables as users give them, turned into arrays of doubles and back."""

import decimal
import math
import numbers
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from ..errors import InputError, InputTypeError
from ..runtime.pointers import Array
from ..statespace.family import LARGEST, out_of_range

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


def in_order(names: Iterable[Hashable]) -> Names:
    """Sorted, so that slots do not depend on the order of a dict's keys."""
    names = list(names)
    try:
        return tuple(sorted(names))  # type: ignore[type-var]
    except TypeError:
        return tuple(sorted(names, key=lambda name: (type(name).__name__, str(name))))


def to_float(value: Any, role: str, name: Hashable, row: int | None = None, rejects: Rejects = None) -> float:
    """One cell, or an error that names it."""
    if type(value) is float or isinstance(value, NUMBER):
        if not (value == value and abs(value) > LARGEST):  # type: ignore[operator]
            return float(value)  # type: ignore[arg-type]
        error, problem = InputError, f"values must be finite, and at most {LARGEST:g} in size"
    elif value is None or value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", None):
        return math.nan
    elif isinstance(value, np.ndarray) and value.ndim == 0:
        return to_float(value[()], role, name, row, rejects)
    else:
        error, problem = InputTypeError, "a number or a missing value is needed"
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


def as_row(row: Any, role: str, known: Names) -> Table:
    """One row: a number, a mapping, a labelled series or a flat sequence. None is a row with nothing in it."""
    if row is None:
        return Table(np.empty((1, 0)), (), type(None))
    if isinstance(row, Mapping) or nw.dependencies.is_pandas_series(row):
        cells = dict(row.items())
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
    return series.cast(nw.Float64).to_numpy() if series.dtype.is_numeric() else series.to_list()


def like(frame: Any, columns: Mapping[Any, Array]) -> Any:
    """Columns as the same kind of frame as the narwhals `frame`, with its index."""
    native = nw.from_dict(dict(columns), backend=frame.implementation).to_native()
    if (index := nw.maybe_get_index(frame)) is not None:
        native.index = index
    return native


def series_like(frame: Any, name: Any, values: Array) -> Any:
    return nw.from_native(like(frame, {name: values})).get_column(name).to_native()


def as_table(data: Any, role: str, known: Names, rejects: Rejects = None) -> Table:
    """Many rows: an array, a data frame or series, a dict of columns, or a list of rows."""
    if not isinstance(data, np.ndarray | list | tuple | Mapping):
        found = nw.from_native(data, allow_series=True, eager_only=True, pass_through=True)
        if isinstance(found, nw.Series):
            label = known[0] if len(known) == 1 else found.name or ("y" if role == "channel" else 0)
            values = _stack({label: _column(found)}, role, rejects)
            return Table(values, None, float, lambda out: series_like(found, found.name, out[:, 0]))
        if isinstance(found, nw.DataFrame):
            names = tuple(found.columns)
            values = _stack({name: _column(found.get_column(name)) for name in names}, role, rejects)
            values = values if names else np.empty((len(found), 0))
            return Table(values, names, dict, lambda out: like(found, dict(zip(names, out.T, strict=True))))
        if isinstance(data, Iterable) and not isinstance(data, str):
            data = list(data)
    if isinstance(data, Mapping):
        keys = tuple(data)
        return Table(_stack(data, role, rejects), keys, dict, lambda out: dict(zip(keys, out.T, strict=True)))
    if isinstance(data, list | tuple) and any(isinstance(row, Mapping) for row in data[:100]):
        if not all(row is None or isinstance(row, Mapping) for row in data):
            raise InputTypeError(f"the rows of {role}s must all be dicts, or none of them")
        keys = in_order({name for row in data for name in row or ()})
        cells = [
            [to_float((row or {}).get(name), role, name, t, rejects) for name in keys] for t, row in enumerate(data)
        ]
        values = np.array(cells, float).reshape(len(data), len(keys))
        return Table(values, keys, dict, lambda out: [dict(zip(keys, row, strict=True)) for row in out.tolist()])
    array = _array(data, role)
    if array.ndim == 1:
        return Table(_cells(array[:, None], role, known, rejects), None, float, lambda out: out[:, 0])
    if array.ndim != 2:
        raise InputError(f"a table of {role}s must have shape (rows, {role}s), not {array.shape}")
    return Table(_cells(array, role, known, rejects), None, np.ndarray)
