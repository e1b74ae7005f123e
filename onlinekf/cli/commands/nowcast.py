"""`onlinekf nowcast`."""

import datetime as dt
import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

import onlinekf as okf

from ...io import output, plots
from ...io.tables import vintages
from ...io.tables.sheet import Options
from ...stream.time.calendar import Frequency
from ...stream.time.stamps import DAY, to_datetime
from ...wrappers.nowcaster import learn_release
from ..console import UsageError, tell, usage, write


class Job(NamedTuple):
    files: list[str]
    target: str
    period: str | None
    spec: str | None
    transforms: list[str]
    factors: int | Literal["auto"] | None
    p: int
    freq: str
    window: int
    level: float
    plot: str | None


def read_factors(text: str | None) -> int | Literal["auto"] | None:
    if text is None or text.isdecimal() and int(text) > 0:
        return None if text is None else int(text)
    if text != "auto":
        raise UsageError(f"--factors takes a number from 1, or auto, not {text!r}")
    return "auto"


def _rules(job: Job, options: Options, available: list[str]) -> dict[str, str]:
    """The series to use, each with its transformation."""
    if spec := job.spec or vintages.find_spec(job.files):
        tell("note", f"the series and their transformations are those of {spec}")
    rules = vintages.read_spec(spec, tell) if spec else dict.fromkeys(available, "lin")
    rules |= {name: rule for name, _, rule in (text.rpartition("=") for text in job.transforms)}
    rules = {name: rules.get(name, "lin") for name in [*(options.columns or rules), job.target]}
    for name, rule in rules.items():
        if name not in available:
            raise UsageError(f"no release holds the series {name!r}: they have {available!r:.300}")
        if rule not in vintages.TRANSFORMS:
            raise UsageError(f"{name!r} has the transformation {rule!r}: use {', '.join(vintages.TRANSFORMS)}")
    return rules


def _tables(
    releases: list[vintages.Release], rules: dict[str, str], lags: dict[str, int], grid: Frequency, periods: range
) -> Iterator[np.ndarray]:
    """The transformed table (periods, series) as it stood after each release."""
    levels, slots = np.full((len(periods), len(rules)), np.nan), {name: j for j, name in enumerate(rules)}
    year = 12 / grid.months if grid.months else 261 / grid.weekdays if grid.weekdays else 365.25 * DAY / grid.step
    for _, changes in releases:
        for (period, name), value in changes.items():
            if name in slots:
                levels[period - periods[0], slots[name]] = value
        table = np.empty(levels.shape)
        with np.errstate(all="ignore"):
            for name, j in slots.items():
                before = np.r_[np.full(lags[name], np.nan), levels[:, j]][: len(levels)]
                table[:, j] = vintages.TRANSFORMS[rules[name]](levels[:, j], before, year / lags[name])
        yield np.where(np.isfinite(table), table, np.nan)


def _target_period(job: Job, grid: Frequency, held: list[int], periods: range) -> tuple[int, str]:
    """Its number and its label. `held` has the periods of the target's values."""
    lag = vintages.spacing(held)
    when, dated = max(held) + lag, grid.number(dt.datetime(1600, 1, 1)) < periods[0] or not grid.months
    if job.period:
        with usage():
            when = grid.number(to_datetime(job.period)) if dated else int(job.period)
    if (when - held[0]) % lag:
        raise UsageError(f"{job.target!r} has a value only every {lag} periods, and none for {job.period}")
    return when, f"{job.target} for {job.period or (grid.label(when) if dated else when)}"


def _fitted(
    job: Job, rules: dict[str, str], lags: dict[str, int], table: np.ndarray, periods: range
) -> tuple[Any, int]:
    """A `Nowcaster` that has learnt the first release's table, and how many of its rows are closed."""
    end = int(np.flatnonzero(~np.isnan(table).all(axis=1)).max(initial=0)) + 1
    split = end - min(job.window, end // 4)
    slow = {name: ("mean" if rules[name] in ("lin", "log") else "growth", lag) for name, lag in lags.items() if lag > 1}
    model = okf.DynamicFactor(job.factors or (2 if len(rules) >= 8 else 1), job.p, slow)
    model.fit(dict(zip(rules, table[:split].T, strict=True)))
    if job.factors == "auto":
        tell("note", f"the fit chose {model.loadings.shape[1]} factor(s)")
    model.freeze()
    feed = okf.Nowcaster(model, min(100_000, job.window + len(periods) - end), start=periods[0] + split)
    feed.learn_many(dict(zip(rules, table[split:end].T, strict=True)))
    return feed, split


def _what_was_read(releases: int, series: int, grid: Frequency, periods: range) -> str:
    dated = grid.number(dt.datetime(1600, 1, 1)) < periods[0] < grid.number(dt.datetime(9000, 1, 1)) - len(periods)
    first, last = (output.cell(grid.label(period) if dated else period) for period in (periods[0], periods[-1]))
    return f"Read {releases:,} releases of {series:,} series, from {first} to {last}, every {grid}."


def follow(job: Job, options: Options) -> None:
    with usage():
        grid = Frequency(job.freq)
        if job.plot:
            plots.check(job.plot)
    releases = vintages.read_releases(job.files, grid, options, functools.cache(tell))
    held: dict[str, list[int]] = {}
    for period, name in {at: None for _, changes in releases for at, value in changes.items() if value == value}:
        held.setdefault(name, []).append(period)
    touched = [period for _, changes in releases for period, _ in changes]
    periods, rules = range(min(touched), max(touched) + 1), _rules(job, options, list(held))
    when, label = _target_period(job, grid, held[job.target], periods)
    tell("note", _what_was_read(len(releases), len(held), grid, periods))
    tell("note", f"following {label}")

    lags = {name: vintages.spacing(held[name]) for name in rules}
    tables = _tables(releases, rules, lags, grid, periods)
    feed, split = _fitted(job, rules, lags, first := next(tables), periods)
    if when < periods[0] + split:
        raise UsageError(f"{label} lies before the periods that stay open: raise --window, or choose a later --period")
    times = [time for time, _ in releases]
    path, impacts = _write_path(job, feed, times, itertools.chain([first], tables), periods[split:], when)
    if job.plot:
        bars = dict(zip(["revisions", *rules], impacts.T, strict=True))
        plots.news(job.plot, times, path, bars, f"{label}, with its {job.level:.0%} interval")


def _write_path(
    job: Job, feed: Any, times: list[Any], tables: Iterator[np.ndarray], open_periods: range, when: int
) -> tuple[np.ndarray, np.ndarray]:
    """A line for each release. Returns the nowcasts with their intervals, and the impacts of revisions and news."""
    names, old, too_old = feed.names, None, 0
    path, impacts = np.zeros((len(times), 3)), np.zeros((len(times), 1 + len(names)))
    write(output.line(["release", "nowcast", "lo", "hi", "move", "revisions", *(f"{name}_news" for name in names)]))
    for i, (released, new) in enumerate(zip(times, tables, strict=True)):
        if old is not None:
            changed, split = (new != old) & ~(np.isnan(new) & np.isnan(old)), len(new) - len(open_periods)
            too_old += int(changed[:split].sum())
            cells = [(open_periods[t], names[j], new[split + t, j]) for t, j in np.argwhere(changed[split:]).tolist()]
            impacts[i, 1:] = learn_release(feed, cells, (job.target, when))
        estimate, old = feed.nowcast_dist(when), new
        path[i] = [ends[names.index(job.target)] for ends in (estimate.mean, *estimate.interval(job.level))]
        move = float(path[i, 0] - path[i - 1, 0]) if i else 0.0
        impacts[i, 0] = round(move - impacts[i, 1:].sum(), 12) + 0.0
        write(output.line([released, *path[i].tolist(), move, *impacts[i].tolist()]))
    if too_old:
        tell("note", f"{too_old:,} revisions were older than --window, and were left out")
    return path, impacts
