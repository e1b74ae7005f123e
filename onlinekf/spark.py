"""A `Bank` on Spark, for more feeds than one machine holds. It needs the `spark` extra."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyspark.sql import DataFrame, functions, types
from pyspark.sql.streaming.state import GroupStateTimeout

from . import checks
from .io import checkpoint, output
from .stream.protocol import core
from .wrappers.bank import Bank

__all__ = ["estimate"]

_BITS = 20
_STATUSES, _BAD = ("ok", "late", "bad"), 2


def _state_schema(buckets: int) -> types.StructType:
    """Spark refuses a restart whose state has other types, so the number of buckets is spelt in types."""
    bits = [
        types.StructField(f"b{i}", types.ShortType() if buckets >> i & 1 else types.ByteType()) for i in range(_BITS)
    ]
    marker = types.StructField(f"the_number_of_buckets_cannot_change_from_{buckets}", types.StructType(bits))
    return types.StructType([marker]).add("bank", types.BinaryType()).add("size", types.LongType())


def _learn(job: dict[str, Any], bank: Bank, latest: np.ndarray, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """One bucket's rows through its bank. `latest` holds each key's latest time, in the bank's order."""
    names, count = job["channels"], len(job["channels"])
    values = np.column_stack([rows[f"v{j}"].to_numpy(float) for j in range(count + len(job["inputs"]))])
    ticks, keys, known = rows["tick"].to_numpy(float), rows["identity"].to_numpy(), bank.keys()
    valid = np.flatnonzero(np.isfinite(ticks) & ~(np.abs(values) > 1e140).any(axis=1))
    slots, found = pd.factorize(np.concatenate([np.array(known, keys.dtype), keys[valid]]))
    latest, slots = np.r_[latest, np.full(len(found) - len(known), -np.inf)], slots[len(known) :]
    order = np.lexsort((ticks[valid], slots))  # so new keys reach the bank in the order of their slots
    valid, slots, ticks = valid[order], slots[order], ticks[valid[order]]
    late = ticks <= latest[slots]
    late[1:] |= (slots[1:] == slots[:-1]) & (ticks[1:] == ticks[:-1])
    np.maximum.at(latest, slots, ticks)
    good, table, status = valid[~late], np.full((len(rows), count, 5), np.nan), np.full(len(rows), _BAD, np.int8)
    status[valid] = late
    if len(good):
        Y, X = values[good, :count], values[good, count:] if job["inputs"] else None
        result = bank.replay(keys[good], dict(zip(names, Y.T, strict=True)) if job["by_name"] else Y, X)
        table[good] = output.results(Y, result, job["level"])
    table[:, :, 0] = values[:, :count]
    columns = {f"r{j}": column for j, column in enumerate(table.reshape(len(rows), -1).T)}
    return pd.DataFrame({"key": rows["key"].array, "time": rows["time"].array, "status": status} | columns), latest


def _start(job: dict[str, Any]) -> tuple[Bank, np.ndarray]:
    return checkpoint.decode(job["bank"], "the prototype")[0], np.empty(0)


def _batch(job: dict[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    return _learn(job, *_start(job), rows)[0]


def _stream(job: dict[str, Any], _: Any, chunks: Iterator[pd.DataFrame], state: Any) -> Iterator[pd.DataFrame]:
    warnings.filterwarnings("ignore", "The behavior of DataFrame concat", FutureWarning)  # pyspark's, at each bucket
    shape = {name: job[name] for name in ("buckets", "channels", "inputs")}
    if state.exists:
        _, squeezed, size = state.get
        bank, extra = checkpoint.decode(pyarrow.decompress(squeezed, size, "lz4", asbytes=True), "a bucket's state")
        latest = extra["latest"]
        for name, value in shape.items():
            if extra[name] != value:
                raise ValueError(f"{name} was {extra[name]!r} when the query began, and cannot change to {value!r}")
    else:
        bank, latest = _start(job)
    out, latest = _learn(job, bank, latest, pd.concat(chunks, ignore_index=True))
    saved = b"".join(checkpoint.encode(bank, shape | {"latest": latest}))
    state.update((None, pyarrow.compress(saved, "lz4", asbytes=True), len(saved)))  # half as much for Spark to move
    yield out


def _column(name: str) -> Any:
    return functions.col("`" + name.replace("`", "``") + "`")


def _tick(frame: DataFrame, time: str) -> Any:
    kind = frame.schema[time].dataType
    if isinstance(kind, types.DateType | types.TimestampType | types.TimestampNTZType):
        return functions.unix_micros(_column(time).cast("timestamp")).cast("double")
    if not isinstance(kind, types.NumericType):
        raise TypeError(f"the time column {time!r} must hold timestamps, dates or numbers, not {kind.simpleString()}")
    return _column(time).cast("double")


def estimate(
    frame: DataFrame,
    prototype: Any,
    key: str = "key",
    time: str = "time",
    channels: Sequence[str] | None = None,
    *,
    buckets: int = 64,
    level: float = 0.9,
) -> DataFrame:
    """Run a copy of `prototype` for each key of a streaming or batch DataFrame.

    The result has a row for each row given: the key, the time, a `status`, and for each channel the five
    columns of `onlinekf run`. Within a micro-batch rows are learnt in time order. A row at or before its
    key's latest time is "late", and one with no key, no time or an infinite value is "bad"; neither is learnt.

    Parameters
    ----------
    prototype
        A `VARMA`, `KalmanFilter` or `ARIMA`. The inputs that it has names for are read from those columns.
    channels
        By default the prototype's, or else every other column of numbers.
    buckets
        Keys are hashed into this many banks. It cannot change when a query restarts from its checkpoint.
    level
        The coverage of the intervals.
    """
    bank = Bank(prototype)
    if not hasattr(prototype, "forecast_dist"):
        raise TypeError("prototype must be a VARMA, KalmanFilter or ARIMA")
    inputs, own = list[Any](core(prototype).inputs.names), list(prototype.names)
    numeric = [field.name for field in frame.schema if isinstance(field.dataType, types.NumericType)]
    named = bool(own) and set(own) <= set(frame.columns)
    names = list(channels or (own if named else [name for name in numeric if name not in (key, time, *inputs)]))
    for name in key, time, *names, *inputs:
        if name not in (frame.columns if name in (key, time) else numeric):
            raise ValueError(f"the frame has no suitable column {name!r}: it has {frame.dtypes}")
    by_name = not own or bool(set(own) & set(names))
    prototype.clone(include_attributes=True).learn_one(dict.fromkeys(names) if by_name else [None] * len(names))
    if not names:
        raise ValueError(f"the frame has no channel: it has {frame.dtypes}")
    job = {"channels": names, "inputs": inputs, "by_name": by_name, "bank": b"".join(checkpoint.encode(bank))}
    job |= {
        "buckets": checks.integer("buckets", buckets, 1, 2**_BITS - 1),
        "level": checks.number("level", level, 0, 1, "()"),
    }
    # An identity is the same whatever pandas makes of the key's type. A row with no key gets no time either.
    whole = isinstance(frame.schema[key].dataType, types.IntegralType)
    identity = functions.coalesce(_column(key).cast("long" if whole else "string"), functions.lit(0 if whole else ""))
    groups = frame.select(
        functions.pmod(functions.xxhash64(identity), functions.lit(buckets)).alias("bucket"),
        identity.alias("identity"),
        _column(key).alias("key"),
        _column(time).alias("time"),
        functions.when(_column(key).isNotNull(), _tick(frame, time)).alias("tick"),
        *(_column(name).cast("double").alias(f"v{j}") for j, name in enumerate([*names, *inputs])),
    ).groupBy("bucket")
    fields = [
        ("key", frame.schema[key].dataType),
        ("time", frame.schema[time].dataType),
        ("status", types.ByteType()),
    ]
    fields += [(f"r{j}", types.DoubleType()) for j in range(5 * len(names))]
    schema = types.StructType([types.StructField(*field) for field in fields])
    if frame.isStreaming:
        function = functools.partial(_stream, job)
        result = groups.applyInPandasWithState(
            function, schema, _state_schema(buckets), "append", GroupStateTimeout.NoTimeout
        )
    else:
        result = groups.applyInPandas(lambda rows: _batch(job, rows), schema)
    status = functions.array(*map(functions.lit, _STATUSES))[functions.col("status").cast("int")]
    return result.withColumn("status", status).toDF(*output.headings([key, time, "status"], names))
