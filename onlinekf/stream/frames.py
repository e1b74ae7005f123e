"""Results, dressed as the tables that users gave."""

import importlib
import importlib.util
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np

from ..runtime.pointers import Array
from .time.stamps import Dress, Times, as_dates, tzinfo

Frame = Any  # of pandas, polars or pyarrow, whichever the caller uses


def first_column(values: Array) -> Array:
    return values[:, 0]


def as_columns(names: Sequence[Any], kept: Mapping[Any, Any], values: Array) -> dict[Any, Any]:
    """The columns of `values` by name, with the `kept` columns in their places among them."""
    columns = iter(values.T)
    return {name: kept[name] if name in kept else next(columns) for name in names}


def as_rows(names: Sequence[Any], kept: Mapping[Any, Any], values: Array) -> list[dict[Any, Any]]:
    rows = enumerate(values.tolist())
    return [{name: column[t] for name, column in kept.items()} | dict(zip(names, row, strict=True)) for t, row in rows]


def _native(backend: str, columns: Mapping[Any, Any], index: Any = None) -> Any:
    if index is not None or backend == "pandas":
        plain = {name: getattr(column, "array", column) for name, column in columns.items()}
        return importlib.import_module(backend).DataFrame(plain, index)
    if backend == "pyarrow":
        return importlib.import_module(backend).table(columns)
    return nw.from_dict(columns, backend=importlib.import_module(backend)).to_native()


def as_frame(backend: str, index: Any, names: Sequence[Any], kept: Mapping[Any, Any], values: Array) -> Any:
    return _native(backend, as_columns(names, kept, values), index)


def as_series(backend: str, index: Any, name: Any, values: Array) -> Any:
    return nw.from_native(_native(backend, {name: values[:, 0]}, index)).get_column(name).to_native()


def headings(
    labels: Sequence[Any], names: Sequence[Any], suffixes: Sequence[str], fold: Callable[[Any], Any] = lambda name: name
) -> list[Any]:
    """The labels, then a column for each channel and suffix. A heading that is taken gets underscores.

    Two headings are the same if they `fold` alike.
    """
    found = {fold(label): label for label in labels}
    for heading in (f"{name}{suffix}" for name in names for suffix in suffixes):
        while fold(heading) in found:
            heading += "_"
        found[fold(heading)] = heading
    return list(found.values())


def _time_column(times: Times, backend: str) -> Any:
    style, zone = times.dress[:2]
    if style != "datetime":
        return times.labels()
    utc = as_dates(times.utc)
    unit = times.dress.unit or ("ns" if backend == "pandas" else "us")
    ticks = {"ns": 1.0, "us": 1.0, "ms": 1e3, "s": 1e6}[unit]
    if not (times.utc % ticks).any() and not (unit == "ns" and (np.abs(times.utc) > 9e15).any()):
        utc = utc.astype(f"datetime64[{unit}]")
    if zone is None:
        return utc
    if backend == "pandas":
        pandas = importlib.import_module("pandas")
        return pandas.DatetimeIndex(utc, tz="UTC").tz_convert(zone if isinstance(zone, str) else tzinfo(zone))
    series = nw.from_native(_native(backend, {"t": utc})).get_column("t").dt.replace_time_zone("UTC")
    return series.dt.convert_time_zone(zone if isinstance(zone, str) else "UTC").to_native()


def new_frame(columns: Mapping[Any, Any], dress: Dress | None, index: Any = None) -> Any:
    """A frame of the user's library, or else of one that is installed. Columns may be `Times`.

    The column named `index` becomes a pandas frame's index.
    """
    libraries = [dress and dress.backend, "pandas", "polars", "pyarrow"]
    if (backend := next((name for name in libraries if name and importlib.util.find_spec(name)), None)) is None:
        raise ImportError("to_frame needs a data frame library: pip install pandas")
    plain = {name: _time_column(c, backend) if isinstance(c, Times) else c for name, c in columns.items()}
    frame = _native(backend, plain if backend == "pandas" else {str(name): c for name, c in plain.items()})
    return frame.set_index(index) if backend == "pandas" and index is not None else frame


def dated_frame(
    times: Times | Array, dress: Dress | None, names: Sequence[Any], parts: Mapping[str, Array], counter: str
) -> Any:
    """The time, or else a `counter`, and then for each channel one column of each part, by its suffix."""
    label = times.dress.name if isinstance(times, Times) else counter
    columns = [times, *(part[:, j] for j in range(len(names)) for part in parts.values())]
    indexed = not isinstance(times, Times) or times.dress.indexed
    return new_frame(
        dict(zip(headings([label], names, list(parts)), columns, strict=True)), dress, label if indexed else None
    )
