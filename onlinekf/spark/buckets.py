"""What a Spark worker does with one bucket's rows: it has them learnt by that bucket's `Bank`."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow

from ..io import checkpoint
from ..stream.results import cells
from ..stream.time.stamps import Dress, Times, offsets
from ..wrappers.bank.bank import Bank, forget_diagnostics, rejected_rows
from ..wrappers.bank.results import key_times

STATUSES = "ok", "late", "bad", "forecast"
_LATE, _BAD, FORECAST = 1, 2, 3
RESULTS_EACH = 5  # columns for each channel
_LARGEST = 1e140


class Job(NamedTuple):
    """What all buckets share. Rows come with their `labels`, and then the channels and inputs as v0, v1, ..."""

    bank: bytes  # a checkpoint of one with no keys
    channels: list[str]
    inputs: list[str]
    by_name: bool  # whether the prototype takes the channels by their names
    labels: list[str]
    buckets: int
    level: float
    horizon: int
    expire: Any
    alarms: bool  # whether the prototype is a monitor
    timed: bool  # whether it is given the times
    whole: bool  # whether those are whole numbers
    dated: bool  # and whether they are dates
    session: str | float | None  # the session's zone
    zone: str | float | None  # and the times'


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


def _times(job: Job, ticks: np.ndarray) -> Times:
    utc = ticks.astype(float)
    return Times(utc, utc + offsets(job.zone, utc), Dress("datetime" if job.dated else "number", job.zone))


def _forecasts(job: Job, bank: Bank, rows: pd.DataFrame, last: np.ndarray) -> pd.DataFrame:
    """Rows for the coming periods of the keys whose latest rows are `last`."""
    dist = bank.forecast_dist(job.horizon, keys=rows["identity"].to_numpy()[last].tolist())
    times, order = (
        key_times(dist),
        [dist.names.index(name) for name in job.channels] if job.by_name else slice(None),
    )
    known = [i for i, found in enumerate(times) if found]
    table = np.full((len(dist.mean), len(times), len(job.channels), RESULTS_EACH), np.nan)
    table[..., 2:] = np.stack([dist.mean, *dist.interval(job.level)], axis=3)[:, :, order]
    flat = (
        np.where(np.isfinite(table), table, np.nan).swapaxes(0, 1)[known].reshape(-1, RESULTS_EACH * len(job.channels))
    )
    out = rows.iloc[np.repeat(last[known], len(dist.mean))][job.labels].reset_index(drop=True)
    out["tick"] = np.concatenate([[], *(found.utc for found in times if found)]).astype(rows["tick"].dtype)
    return out.assign(status=np.int8(FORECAST), **{f"r{j}": column for j, column in enumerate(flat.T)})


def _alarm_columns(job: Job, bank: Bank, alarms: list[Any], rows: np.ndarray, index: pd.Index) -> dict[str, Any]:
    """`rows` are those that the bank was given."""
    texts, incidents = np.full((2, len(index)), None, object)
    for alarm in alarms:
        row = rows[alarm.row]
        channel = alarm.channel if job.by_name else job.channels[bank.names.index(alarm.channel)]
        texts[row] = "; ".join(filter(None, [texts[row], f"{channel}: {alarm.kind}"]))
        incidents[row] = alarm.incident
    return {"alarms": pd.Series(texts, index).astype("string"), "incident": pd.Series(incidents, index).astype("Int64")}


def _learn(job: Job, bank: Bank, latest: np.ndarray, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """One bucket's rows through its bank. `latest` holds each key's latest time, in the bank's order."""
    count = len(job.channels)
    values = np.stack([rows[f"v{j}"].to_numpy(float) for j in range(count + len(job.inputs))])
    ticks, keys = rows["tick"].to_numpy(), rows["identity"].to_numpy()
    sound = (rows["nulls"].to_numpy() == 0) & np.isfinite(ticks) & ~(np.abs(values) > _LARGEST).any(axis=0)
    valid = np.flatnonzero(sound)
    order, late, newest = _order(bank.keys(), latest.astype(ticks.dtype), keys[valid], ticks[valid])
    good, status = valid[order][~late], np.full(len(rows), _BAD, np.int8)
    status[valid[order]] = late

    table, alarms = np.full((count, RESULTS_EACH, len(rows)), np.nan), list[Any]()
    if len(good):
        Y, X = values[:count, good], values[count:, good].T if job.inputs else None
        given = dict(zip(job.channels, Y, strict=True)) if job.by_name else Y.T
        result = bank.replay(keys[good], given, X, _times(job, ticks[good]) if job.timed else None)
        table[:, :, good] = cells(result).results(job.level).transpose(1, 2, 0)
        status[good[rejected_rows(bank)]] = _LATE
        alarms = getattr(result, "alarms", [])
    table[:, 0] = values[:count]

    columns = {name: rows[name].array for name in job.labels} | {"status": status}
    columns |= {f"r{j}": column for j, column in enumerate(table.reshape(-1, len(rows)))}
    out = pd.DataFrame(columns, copy=False)
    latest_rows = dict(zip(keys[good].tolist(), good, strict=True)) if job.horizon else {}
    if last := [row for key, row in latest_rows.items() if key in bank]:
        out = pd.concat([out, _forecasts(job, bank, rows, np.array(last))], ignore_index=True)
    if job.alarms:
        out = out.assign(**_alarm_columns(job, bank, alarms, good, out.index))
    in_order = len(newest) == len(bank) and not job.timed
    return out, (newest if in_order else newest[bank.keys()]).to_numpy()


def _start(job: Job) -> tuple[Bank, np.ndarray]:
    return checkpoint.decode(job.bank, "the prototype")[0], np.empty(0)


def _fixed(job: Job) -> dict[str, Any]:
    """What cannot change when a query restarts."""
    return {"buckets": job.buckets, "channels": job.channels, "inputs": job.inputs}


def _save(job: Job, bank: Bank, latest: np.ndarray) -> tuple[None, bytes, int]:
    """A bucket's state. Whole times are saved as two doubles each."""
    remainder = latest % 2048 if job.whole else np.zeros(0)
    times = {
        "latest": (latest - remainder if job.whole else latest).astype(float),
        "remainder": remainder.astype(float),
    }
    forget_diagnostics(bank)  # which nobody can read here, and which would be a quarter of a small model's state
    saved = b"".join(checkpoint.encode(bank, _fixed(job) | times, compress=False))
    return None, pyarrow.compress(saved, "lz4", asbytes=True), len(saved)  # half as much for Spark to move


def _restore(job: Job, saved: tuple[None, bytes, int]) -> tuple[Bank, np.ndarray]:
    """The inverse. Format 1 has one double for a time, with zoneless times moved to the session's zone."""
    _, squeezed, size = saved
    bank, extra = checkpoint.decode(pyarrow.decompress(squeezed, size, "lz4", asbytes=True), "a bucket's state")
    bank.on_error, bank.expire = "skip", job.expire
    for name, value in _fixed(job).items():
        if extra[name] != value:
            raise ValueError(f"{name} was {extra[name]!r} when the query began, and cannot change to {value!r}")
    latest = extra["latest"]
    if "remainder" in extra:
        return bank, latest.astype(np.int64) + extra["remainder"].astype(np.int64) if job.whole else latest
    return bank, latest + offsets(job.session, latest) if job.dated and job.zone is None else latest


def learn_batch(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    return _learn(job, *_start(job), rows)[0]


def learn_stream(job: Job, _: Any, chunks: Iterator[pd.DataFrame], state: Any) -> Iterator[pd.DataFrame]:
    warnings.filterwarnings("ignore", "The behavior of DataFrame concat", FutureWarning)  # pyspark's, at each bucket
    bank, latest = _restore(job, state.get) if state.exists else _start(job)
    out, latest = _learn(job, bank, latest, pd.concat(chunks, ignore_index=True))
    state.update(_save(job, bank, latest))
    yield out
