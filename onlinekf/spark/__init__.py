"""A `Bank` on Spark, for more feeds than one machine holds. It needs the `spark` extra."""

import functools
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame, functions, types
from pyspark.sql.streaming.state import GroupStateTimeout

from .. import checks
from ..io import checkpoint
from ..stream.access.facts import facts, innermost
from ..stream.frames import headings
from ..stream.results import SUFFIXES
from ..wrappers.bank.bank import Bank
from .buckets import FORECAST, RESULTS_EACH, STATUSES, Job, learn_batch, learn_stream
from .labels import Labels, named, session_zone

__all__ = ["estimate"]

_BITS = 20


def _state_schema(buckets: int) -> types.StructType:
    """Spark refuses a restart whose state has other types, so the number of buckets is spelt in types."""
    bits = [
        types.StructField(f"b{i}", types.ShortType() if buckets >> i & 1 else types.ByteType()) for i in range(_BITS)
    ]
    marker = types.StructField(f"the_number_of_buckets_cannot_change_from_{buckets}", types.StructType(bits))
    return types.StructType([marker]).add("bank", types.BinaryType()).add("size", types.LongType())


def _channels(
    frame: DataFrame, prototype: Any, key: str, time: str, asked: Sequence[str] | None
) -> tuple[list[str], bool]:
    """Their columns, and whether the prototype takes them by name."""
    inner = innermost(prototype)
    if not hasattr(inner, "forecast_dist"):
        raise TypeError("prototype must be a forecaster, such as Auto, VARMA, KalmanFilter or ARIMA, or a Monitor")
    inputs, own = list[Any](facts(prototype).inputs), list(inner.names)
    numeric = [field.name for field in frame.schema if isinstance(field.dataType, types.NumericType)]
    others = [name for name in numeric if name not in (key, time, *inputs)]
    names = list(asked or (own if own and set(own) <= set(frame.columns) else others))
    for name in key, time, *names, *inputs:
        if name not in (frame.columns if name in (key, time) else numeric):
            raise ValueError(f"the frame has no suitable column {name!r}: it has {frame.dtypes}")
    by_name = not own or bool(set(own) & set(names))
    inner.clone(include_attributes=True).learn_one(dict.fromkeys(names) if by_name else [None] * len(names))
    if not names:
        raise ValueError(f"the frame has no channel: it has {frame.dtypes}")
    return names, by_name


def _through_buckets(frame: DataFrame, job: Job, labels: dict[str, Any]) -> DataFrame:
    """The labels, the status, the results as r0, r1, ..., and a monitor's two columns."""
    rows = frame.select(
        functions.pmod(functions.xxhash64(labels["identity"]), functions.lit(job.buckets)).alias("bucket"),
        *(column.alias(name) for name, column in labels.items()),
        *(named(name).cast("double").alias(f"v{j}") for j, name in enumerate([*job.channels, *job.inputs])),
    )
    fields = [*((name, rows.schema[name].dataType) for name in labels), ("status", types.ByteType())]
    fields += [(f"r{j}", types.DoubleType()) for j in range(RESULTS_EACH * len(job.channels))]
    fields += [("alarms", types.StringType()), ("incident", types.LongType())] * job.alarms
    schema, groups = types.StructType([types.StructField(*field) for field in fields]), rows.groupBy("bucket")
    if not frame.isStreaming:
        return groups.applyInPandas(lambda bucket: learn_batch(job, bucket), schema)
    return groups.applyInPandasWithState(
        functools.partial(learn_stream, job), schema, _state_schema(job.buckets), "append", GroupStateTimeout.NoTimeout
    )


def estimate(
    frame: DataFrame,
    prototype: Any,
    key: str = "key",
    time: str = "time",
    channels: Sequence[str] | None = None,
    *,
    buckets: int = 64,
    level: float = 0.9,
    horizon: int = 0,
    expire: Any = None,
) -> DataFrame:
    """Run a copy of `prototype` for each key of a streaming or batch DataFrame.

    The result has a row for each row given: the key, the time, a `status`, and for each channel the five
    columns of `onlinekf run`. Within a micro-batch rows are learnt in time order. A row at or before its
    key's latest time is "late", and one with no key, no time or an infinite value is "bad"; neither is learnt.

    Parameters
    ----------
    prototype
        A forecaster, or a `Monitor`, which adds columns of `alarms` and their `incident`.
        The inputs that it has names for are read from those columns.
        With a `freq` it is given the times, on the session's clock.
    channels
        By default the prototype's, or else every other column of numbers.
    buckets
        Keys are hashed into this many banks. It cannot change when a query restarts from its checkpoint.
    level
        The coverage of the intervals.
    horizon
        After each micro-batch, every key in it gets this many more rows, of its coming times, marked "forecast".
    expire
        A key that has been idle for longer than this, by the newest time in its bucket, is forgotten.
    """
    bank = Bank(prototype, on_error="skip", expire=expire)
    names, by_name = _channels(frame, prototype, key, time, channels)
    inputs, labels, session = list[Any](facts(prototype).inputs), Labels(frame, key, time), session_zone(frame)
    if checks.integer("horizon", horizon, 0, 100_000) and inputs:
        raise ValueError(f"a horizon needs the coming values of input {inputs[0]!r}, which a stream does not have")
    packed = labels.packed()
    job = Job(
        bank=b"".join(checkpoint.encode(bank)),
        channels=names,
        inputs=inputs,
        by_name=by_name,
        labels=list(packed),
        buckets=checks.integer("buckets", buckets, 1, 2**_BITS - 1),
        level=checks.number("level", level, 0, 1, "()"),
        horizon=horizon,
        expire=bank.expire,
        alarms=innermost(prototype) is not prototype,
        timed=bool(horizon) or expire is not None or facts(prototype).clock_rule != "rows",
        whole=bool(labels.whole_time),
        dated=not isinstance(labels.time_kind, types.NumericType),
        session=session,
        zone=session if isinstance(labels.time_kind, types.TimestampType) else None,
    )
    result, status = _through_buckets(frame, job, packed), functions.col("status")
    first = *labels.unpacked(status == FORECAST), functions.array(*map(functions.lit, STATUSES))[status.cast("int")]
    last = ["alarms", "incident"] * job.alarms
    titles = headings([key, time, "status", *last], names, SUFFIXES, str.lower)  # Spark's names ignore case
    return result.select(*first, *result.columns[len(packed) + 1 :]).toDF(*titles[:3], *titles[3 + len(last) :], *last)
