"""What the page asks for."""

import datetime as dt
from typing import Any

import numpy as np

import onlinekf as okf

from ..io.tables.times import instant
from ..wrappers.monitor.records import Record, plain
from . import limits
from .engine import Engine
from .feed import Feed

_LISTED, _HORIZON, _LEVEL = 100, 24, 0.9


def _summary(feed: Feed) -> Record:
    status = "silent" if feed.silent else "incident" if feed.in_incident else "sound"
    return {
        "key": feed.key,
        "status": status,
        "rows": feed.rows,
        "time": plain(feed.latest),
        "values": feed.last_values(),
    }


def overview(engine: Engine, search: str) -> Record:
    """The feeds that need attention come first."""
    with engine.lock:
        feeds = list(engine.feeds.values())
        troubled = [feed for feed in feeds if feed.in_incident or feed.silent]
        incidents = [each for feed in troubled[:_LISTED] for each in feed.incidents() if each["event"] == "opened"]
        found = [feed for feed in feeds if any(search.lower() in name.lower() for name in (feed.key, *feed.names))]
        found.sort(key=lambda feed: (not (feed.in_incident or feed.silent), feed.key))
        listed = [_summary(feed) for feed in found[:_LISTED]]
    totals = {"total": len(feeds), "found": len(found), "troubled": len(troubled), "counts": dict(engine.counts)}
    return totals | {"incidents": incidents, "feeds": listed, "problems": list(engine.problems)}


def _with_gaps(history: np.ndarray) -> np.ndarray:
    """An empty row for each period that was skipped, unless there are very many."""
    steps = np.diff(history[:, 0])
    counts = np.maximum(1, np.round(steps / np.median(steps))).astype(int) if len(steps) else np.zeros(0, int)
    if counts.sum() > 4 * limits.HISTORY:
        return history
    places = np.r_[0, np.cumsum(counts)]
    rows = np.full((places[-1] + 1, history.shape[1]), np.nan)
    rows[places] = history
    rows[:, 0] = np.interp(np.arange(len(rows)), places, history[:, 0])
    return rows


def _listed(values: np.ndarray) -> list[Any]:
    return list(map(plain, values.tolist()))


def detail(engine: Engine, feed: Feed) -> Record:
    """Times are seconds on the feed's own clock, or its own numbers."""
    with engine.lock:
        history, names, alarms, summary = feed.history(), list(feed.names), list(feed.alarms), _summary(feed)
        (times, ordered, band), incidents, latest = feed.band(_HORIZON, _LEVEL), feed.incidents(), feed.latest
    rows = _with_gaps(history)
    gaps = np.isnan(rows[:, 1:]) & np.isfinite(rows[:, 1:]).any(axis=0)
    filled = np.where(gaps, okf.Auto().smooth(rows[:, 1:]).filled if gaps.any() else np.nan, np.nan)
    dated = isinstance(latest, dt.datetime)
    offset = (latest.utcoffset() or dt.timedelta(0)).total_seconds() if dated else 0.0

    def place(when: Any) -> float:
        return (instant(dt.datetime.fromisoformat(when) if isinstance(when, str) else when) or 0.0) + offset

    ahead = [place(when) + (feed.rows if latest is None else 0) for when in times]
    channels = [
        {
            "name": name,
            "values": _listed(rows[:, j + 1]),
            "filled": _listed(filled[:, j]),
            "forecast": [_listed(part) for part in band[:, ordered.index(name)].T],
            "alarms": [each | {"at": place(each["since"])} for each in alarms if each["channel"] == name],
        }
        for j, name in enumerate(names)
        if name in ordered
    ]
    line = {"dated": dated, "times": _listed(rows[:, 0] + offset), "ahead": ahead if len(history) > 1 else []}
    return summary | line | {"channels": channels, "incidents": incidents[::-1], "level": _LEVEL}
