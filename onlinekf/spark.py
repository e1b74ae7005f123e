"""A `Bank` on Spark, for more feeds than one machine holds. It needs the `spark` extra."""

import decimal
import functools
import re
import warnings
import zoneinfo
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyspark.sql import DataFrame, functions, types
from pyspark.sql.streaming.state import GroupStateTimeout

from . import checks
from .io import checkpoint
from .stream.access.facts import facts, innermost
from .stream.frames import headings
from .stream.results import SUFFIXES, cells
from .stream.time.stamps import Dress, Times, offsets
from .wrappers.bank.bank import Bank, rejected_rows
from .wrappers.bank.results import key_times

__all__ = ["estimate"]

_BITS = 20
_STATUSES, _LATE, _BAD, _FORECAST = ("ok", "late", "bad", "forecast"), 1, 2, 3
# `key` and `time` travel only if `identity` and `tick` cannot stand for them.
_LABELS = ["identity", "key", "tick", "time", "nulls"]
_DAY = 86_400 * 10**6
_JAVA_ZONES = {  # the short names that Java knows, and the zone database does not
    "ACT": "Australia/Darwin", "AET": "Australia/Sydney", "AGT": "America/Argentina/Buenos_Aires",
    "ART": "Africa/Cairo", "AST": "America/Anchorage", "BET": "America/Sao_Paulo", "BST": "Asia/Dhaka",
    "CAT": "Africa/Harare", "CNT": "America/St_Johns", "CST": "America/Chicago", "CTT": "Asia/Shanghai",
    "EAT": "Africa/Addis_Ababa", "ECT": "Europe/Paris", "IET": "America/Indiana/Indianapolis", "IST": "Asia/Kolkata",
    "JST": "Asia/Tokyo", "MIT": "Pacific/Apia", "NET": "Asia/Yerevan", "NST": "Pacific/Auckland",
    "PLT": "Asia/Karachi", "PNT": "America/Phoenix", "PRT": "America/Puerto_Rico", "PST": "America/Los_Angeles",
    "SST": "Pacific/Guadalcanal", "VST": "Asia/Ho_Chi_Minh", "EST": "-05:00", "MST": "-07:00", "HST": "-10:00",
}  # fmt: skip


def _state_schema(buckets: int) -> types.StructType:
    """Spark refuses a restart whose state has other types, so the number of buckets is spelt in types."""
    bits = [
        types.StructField(f"b{i}", types.ShortType() if buckets >> i & 1 else types.ByteType()) for i in range(_BITS)
    ]
    marker = types.StructField(f"the_number_of_buckets_cannot_change_from_{buckets}", types.StructType(bits))
    return types.StructType([marker]).add("bank", types.BinaryType()).add("size", types.LongType())


def _order(
    known: list[Any], latest: np.ndarray, keys: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, pd.Series]:
    """The rows by key and time, which of those are late, and each key's latest time after them."""
    slots, found = pd.factorize(np.concatenate([np.array(known, keys.dtype), keys]))
    least = -np.inf if ticks.dtype.kind == "f" else np.iinfo(np.int64).min
    latest, slots = np.r_[latest, np.full(len(found) - len(known), least, ticks.dtype)], slots[len(known) :]
    order = np.lexsort((ticks, slots))
    slots, ticks = slots[order], ticks[order]
    late = ticks <= latest[slots]
    late[1:] |= (slots[1:] == slots[:-1]) & (ticks[1:] == ticks[:-1])
    np.maximum.at(latest, slots, ticks)
    return order, late, pd.Series(latest, found)


def _times(job: dict[str, Any], ticks: np.ndarray) -> Times:
    utc = ticks.astype(float)
    return Times(utc, utc + offsets(job["zone"], utc), Dress("datetime" if job["dated"] else "number", job["zone"]))


def _forecasts(job: dict[str, Any], bank: Bank, rows: pd.DataFrame, last: np.ndarray) -> pd.DataFrame:
    """Rows for the coming periods of the keys whose latest rows are `last`."""
    dist = bank.forecast_dist(job["horizon"], keys=rows["identity"].to_numpy()[last].tolist())
    times, order = (
        key_times(dist),
        [dist.names.index(name) for name in job["channels"]] if job["by_name"] else slice(None),
    )
    known = [i for i, found in enumerate(times) if found]
    table = np.full((len(dist.mean), len(times), len(job["channels"]), 5), np.nan)
    table[..., 2:] = np.stack([dist.mean, *dist.interval(job["level"])], axis=3)[:, :, order]
    flat = np.where(np.isfinite(table), table, np.nan).swapaxes(0, 1)[known].reshape(-1, 5 * len(job["channels"]))
    out = rows.iloc[np.repeat(last[known], len(dist.mean))][_LABELS].reset_index(drop=True)
    out["tick"] = np.concatenate([[], *(found.utc for found in times if found)]).astype(rows["tick"].dtype)
    return out.assign(status=np.int8(_FORECAST), **{f"r{j}": column for j, column in enumerate(flat.T)})


def _learn(job: dict[str, Any], bank: Bank, latest: np.ndarray, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """One bucket's rows through its bank. `latest` holds each key's latest time, in the bank's order."""
    names, count = job["channels"], len(job["channels"])
    values = np.column_stack([rows[f"v{j}"].to_numpy(float) for j in range(count + len(job["inputs"]))])
    ticks, keys = rows["tick"].to_numpy(), rows["identity"].to_numpy()
    valid = np.flatnonzero((rows["nulls"].to_numpy() == 0) & np.isfinite(ticks) & ~(np.abs(values) > 1e140).any(axis=1))
    order, late, newest = _order(bank.keys(), latest.astype(ticks.dtype), keys[valid], ticks[valid])
    good, status = valid[order][~late], np.full(len(rows), _BAD, np.int8)
    status[valid[order]] = late
    table, alarms = np.full((len(rows), count, 5), np.nan), np.full(len(rows), None, object)
    incidents = np.full(len(rows), None, object)
    if len(good):
        Y, X = values[good, :count], values[good, count:] if job["inputs"] else None
        given = dict(zip(names, Y.T, strict=True)) if job["by_name"] else Y
        result = bank.replay(keys[good], given, X, _times(job, ticks[good]) if job["timed"] else None)
        table[good] = cells(result).results(job["level"])
        status[good[rejected_rows(bank)]] = _LATE
        for alarm in getattr(result, "alarms", ()):
            incidents[good[alarm.row]] = alarm.incident
            text = f"{alarm.channel if job['by_name'] else names[bank.names.index(alarm.channel)]}: {alarm.kind}"
            alarms[good[alarm.row]] = "; ".join(filter(None, [alarms[good[alarm.row]], text]))
    table[:, :, 0] = values[:, :count]
    columns = {f"r{j}": column for j, column in enumerate(table.reshape(len(rows), -1).T)}
    out = pd.DataFrame({name: rows[name].array for name in _LABELS} | {"status": status} | columns)
    latest_rows = dict(zip(keys[good].tolist(), good, strict=True)) if job["horizon"] else {}
    if last := [row for key, row in latest_rows.items() if key in bank]:
        out = pd.concat([out, _forecasts(job, bank, rows, np.array(last))], ignore_index=True)
    if job["alarms"]:
        out["alarms"] = pd.Series(alarms).reindex(out.index).astype("string")
        out["incident"] = pd.Series(incidents).reindex(out.index).astype("Int64")
    return out, newest.to_numpy() if len(newest) == len(bank) and not job["timed"] else newest[bank.keys()].to_numpy()


def _start(job: dict[str, Any]) -> tuple[Bank, np.ndarray]:
    return checkpoint.decode(job["bank"], "the prototype")[0], np.empty(0)


def _batch(job: dict[str, Any], rows: pd.DataFrame) -> pd.DataFrame:
    return _learn(job, *_start(job), rows)[0]


def _saved_times(job: dict[str, Any], extra: dict[str, Any]) -> np.ndarray:
    """Whole times are saved as two doubles each. Format 1 has one, with zoneless times moved to the session's zone."""
    latest = extra["latest"]
    if "remainder" in extra:
        return latest.astype(np.int64) + extra["remainder"].astype(np.int64) if job["whole"] else latest
    return latest + offsets(job["session"], latest) if job["dated"] and job["zone"] is None else latest


def _stream(job: dict[str, Any], _: Any, chunks: Iterator[pd.DataFrame], state: Any) -> Iterator[pd.DataFrame]:
    warnings.filterwarnings("ignore", "The behavior of DataFrame concat", FutureWarning)  # pyspark's, at each bucket
    shape = {name: job[name] for name in ("buckets", "channels", "inputs")}
    if state.exists:
        _, squeezed, size = state.get
        bank, extra = checkpoint.decode(pyarrow.decompress(squeezed, size, "lz4", asbytes=True), "a bucket's state")
        latest, bank.on_error, bank.expire = _saved_times(job, extra), "skip", job["expire"]
        for name, value in shape.items():
            if extra[name] != value:
                raise ValueError(f"{name} was {extra[name]!r} when the query began, and cannot change to {value!r}")
    else:
        bank, latest = _start(job)
    out, latest = _learn(job, bank, latest, pd.concat(chunks, ignore_index=True))
    remainder = latest % 2048 if job["whole"] else np.zeros(0)
    times = {
        "latest": (latest - remainder if job["whole"] else latest).astype(float),
        "remainder": remainder.astype(float),
    }
    saved = b"".join(checkpoint.encode(bank, shape | times, compress=False))
    state.update((None, pyarrow.compress(saved, "lz4", asbytes=True), len(saved)))  # half as much for Spark to move
    yield out


def _column(name: str) -> Any:
    return functions.col("`" + name.replace("`", "``") + "`")


def _as_number(column: Any, kind: types.DataType) -> tuple[Any, Callable[[Any], Any]] | None:
    """A column as numbers that pandas cannot change, with dates in microseconds; and the way back."""
    epoch = functions.expr("timestamp_ntz'1970-01-01 00:00:00'")
    if isinstance(kind, types.TimestampType):
        return functions.unix_micros(column), functions.timestamp_micros
    if isinstance(kind, types.TimestampNTZType):
        return (
            ((column - epoch).cast("decimal(20, 6)") * 10**6).cast("long"),
            lambda ticks: (
                epoch
                + functions.make_dt_interval(
                    (ticks / _DAY).cast("int"),
                    secs=(ticks % _DAY).cast("decimal(18, 0)") * functions.lit(decimal.Decimal("1e-6")),
                )
            ),
        )
    if isinstance(kind, types.DateType):
        return functions.unix_date(column).cast("long") * _DAY, lambda ticks: functions.date_from_unix_date(
            (ticks / _DAY).cast("int")
        )
    return (column.cast("long"), lambda ticks: ticks.cast(kind)) if isinstance(kind, types.IntegralType) else None


def _session_zone(frame: DataFrame) -> str | float | None:
    name = str(frame.sparkSession.conf.get("spark.sql.session.timeZone"))
    name = _JAVA_ZONES.get(name, name)
    if offset := re.fullmatch(r"(?:GMT|UTC?)?([+-])(\d\d?)(?::?(\d\d?))?(?::?(\d\d))?", name):
        hours, minutes, seconds = (int(part or 0) for part in offset.group(2, 3, 4))
        return float(f"{offset[1]}1e6") * (3600 * hours + 60 * minutes + seconds)
    return zoneinfo.ZoneInfo("UTC" if name in ("Z", "UT") else name).key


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
    bank, inner = Bank(prototype, on_error="skip", expire=expire), innermost(prototype)
    if not hasattr(inner, "forecast_dist"):
        raise TypeError("prototype must be a forecaster, such as Auto, VARMA, KalmanFilter or ARIMA, or a Monitor")
    inputs, own = list[Any](facts(prototype).inputs), list(inner.names)
    numeric = [field.name for field in frame.schema if isinstance(field.dataType, types.NumericType)]
    named = bool(own) and set(own) <= set(frame.columns)
    names = list(channels or (own if named else [name for name in numeric if name not in (key, time, *inputs)]))
    for name in key, time, *names, *inputs:
        if name not in (frame.columns if name in (key, time) else numeric):
            raise ValueError(f"the frame has no suitable column {name!r}: it has {frame.dtypes}")
    by_name = not own or bool(set(own) & set(names))
    inner.clone(include_attributes=True).learn_one(dict.fromkeys(names) if by_name else [None] * len(names))
    if not names:
        raise ValueError(f"the frame has no channel: it has {frame.dtypes}")
    job: dict[str, Any] = {"channels": names, "inputs": inputs, "by_name": by_name}
    job["bank"] = b"".join(checkpoint.encode(bank))
    job |= {
        "buckets": checks.integer("buckets", buckets, 1, 2**_BITS - 1),
        "level": checks.number("level", level, 0, 1, "()"),
    }
    key_kind, time_kind = frame.schema[key].dataType, frame.schema[time].dataType
    whole_key, whole_time = _as_number(_column(key), key_kind), _as_number(_column(time), time_kind)
    if not whole_time and not isinstance(time_kind, types.NumericType):
        raise TypeError(
            f"the time column {time!r} must hold timestamps, dates or numbers, not {time_kind.simpleString()}"
        )
    if checks.integer("horizon", horizon, 0, 100_000) and inputs:
        raise ValueError(f"a horizon needs the coming values of input {inputs[0]!r}, which a stream does not have")
    job |= {"horizon": horizon, "expire": bank.expire, "alarms": inner is not prototype, "whole": bool(whole_time)}
    job |= {"dated": not isinstance(time_kind, types.NumericType), "session": _session_zone(frame)}
    job["zone"] = job["session"] if isinstance(time_kind, types.TimestampType) else None
    job["timed"] = bool(horizon) or expire is not None or facts(prototype).clock_rule != "rows"
    # pandas rounds whole numbers beside a null, and moves times by the zone. So it sees neither.
    numbered = isinstance(key_kind, types.IntegralType)
    identity = _column(key).cast("long" if numbered else "string")
    if isinstance(key_kind, types.StructType | types.ArrayType):  # two keys may print alike
        identity = functions.to_json(_column(key), {"timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX"})
    elif isinstance(key_kind, types.BinaryType):
        identity = functions.when(functions.is_valid_utf8(identity), identity).otherwise(
            functions.concat(functions.lit("\0"), functions.hex(_column(key)))
        )
    identity = functions.coalesce(identity, functions.lit(0 if numbered else ""))
    tick = functions.coalesce(whole_time[0] if whole_time else _column(time).cast("double"), functions.lit(0))
    carried = functions.coalesce(whole_key[0], functions.lit(0)) if whole_key else _column(key)
    groups = frame.select(
        functions.pmod(functions.xxhash64(identity), functions.lit(buckets)).alias("bucket"),
        identity.alias("identity"),
        (functions.lit(0).cast("byte") if numbered else carried).alias("key"),
        tick.alias("tick"),
        (functions.lit(0).cast("byte") if whole_time else _column(time)).alias("time"),
        (_column(key).isNull().cast("byte") + 2 * _column(time).isNull().cast("byte")).cast("byte").alias("nulls"),
        *(_column(name).cast("double").alias(f"v{j}") for j, name in enumerate([*names, *inputs])),
    )
    results = [f"r{j}" for j in range(5 * len(names))]
    fields = [*((name, groups.schema[name].dataType) for name in _LABELS), ("status", types.ByteType())]
    fields += [(name, types.DoubleType()) for name in results] + [
        ("alarms", types.StringType()),
        ("incident", types.LongType()),
    ] * job["alarms"]
    schema, groups = types.StructType([types.StructField(*field) for field in fields]), groups.groupBy("bucket")  # type: ignore[assignment]
    if frame.isStreaming:
        function = functools.partial(_stream, job)
        result = groups.applyInPandasWithState(
            function, schema, _state_schema(buckets), "append", GroupStateTimeout.NoTimeout
        )
    else:
        result = groups.applyInPandas(lambda rows: _batch(job, rows), schema)
    column = functions.col
    keys = whole_key[1](column("identity" if numbered else "key")) if whole_key else column("key")
    exact = (
        functions.when(column("status") == _FORECAST, column("tick").cast(time_kind)).otherwise(column("time"))
        if not whole_time
        else None
    )
    labels = [
        functions.when(column("nulls") % 2 == 0, keys),
        functions.when(column("nulls") < 2, whole_time[1](column("tick")) if whole_time else exact),
        functions.array(*map(functions.lit, _STATUSES))[column("status").cast("int")],
    ]
    last = ["alarms", "incident"] * job["alarms"]
    titles = headings([key, time, "status", *last], names, SUFFIXES, str.lower)  # Spark's names ignore case
    return result.select(*labels, *results, *last).toDF(*titles[:3], *titles[3 + len(last) :], *last)
