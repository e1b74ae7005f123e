"""`onlinekf nowcast`."""

import datetime as dt
import functools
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


def follow(job: Job, options: Options) -> None:
    with usage():
        grid = Frequency(job.freq)
        if job.plot:
            plots.check(job.plot)
    releases = vintages.read_releases(job.files, grid, options, functools.cache(tell))
    held: dict[str, list[int]] = {}
    for period, name in {at: None for _, changes in releases for at, value in changes.items() if value == value}:
        held.setdefault(name, []).append(period)
    rules = _rules(job, options, list(held))
    names, lags = list(rules), {name: vintages.spacing(held[name]) for name in rules}
    touched = [period for _, changes in releases for period, _ in changes]
    periods, when = range(min(touched), max(touched) + 1), max(held[job.target]) + lags[job.target]
    dated = grid.number(dt.datetime(1600, 1, 1)) < periods[0] or not grid.months
    if job.period:
        with usage():
            when = grid.number(to_datetime(job.period)) if dated else int(job.period)
    if (when - held[job.target][0]) % lags[job.target]:
        raise UsageError(f"{job.target!r} has a value only every {lags[job.target]} periods, and none for {job.period}")
    label = f"{job.target} for {job.period or (grid.label(when) if dated else when)}"
    tell("note", f"following {label}")

    tables = _tables(releases, rules, lags, grid, periods)
    old = next(tables)
    end = int(np.flatnonzero(~np.isnan(old).all(axis=1)).max(initial=0)) + 1
    split = end - min(job.window, end // 4)
    slow = {name: ("mean" if rules[name] in ("lin", "log") else "growth", lag) for name, lag in lags.items() if lag > 1}
    model = okf.DynamicFactor(job.factors or (2 if len(names) >= 8 else 1), job.p, slow).fit(
        dict(zip(names, old[:split].T, strict=True))
    )
    if job.factors == "auto":
        tell("note", f"the fit chose {model.loadings.shape[1]} factor(s)")
    model.freeze()
    feed = okf.Nowcaster(model, min(100_000, job.window + len(periods) - end), start=periods[0] + split)
    feed.learn_many(dict(zip(names, old[split:end].T, strict=True)))
    if when < periods[0] + split:
        raise UsageError(f"{label} lies before the periods that stay open: raise --window, or choose a later --period")

    write(output.line(["release", "nowcast", "lo", "hi", "move", "revisions", *(f"{name}_news" for name in names)]))
    path, impacts, too_old = list[Any](), np.zeros((len(releases), 1 + len(names))), 0
    for i, (released, _) in enumerate(releases):
        if i:
            new = next(tables)
            changed = (new != old) & ~(np.isnan(new) & np.isnan(old))
            too_old += int(changed[:split].sum())
            cells = [(periods[t], names[j], new[t, j]) for t, j in np.argwhere(changed).tolist() if t >= split]
            impacts[i, 1:], old = learn_release(feed, cells, (job.target, when)), new
        estimate, j = feed.nowcast_dist(when), names.index(job.target)
        path.append([float(ends[j]) for ends in (estimate.mean, *estimate.interval(job.level))])
        move = path[i][0] - path[i - 1][0] if i else 0.0
        impacts[i, 0] = round(move - impacts[i, 1:].sum(), 12) + 0.0
        write(output.line([released, *path[i], move, *impacts[i].tolist()]))
    if too_old:
        tell("note", f"{too_old:,} revisions were older than --window, and were left out")
    if job.plot:
        bars = dict(zip(["revisions", *names], impacts.T, strict=True))
        plots.news(
            job.plot,
            [time for time, _ in releases],
            np.array(path),
            bars,
            f"{label}, with its {job.level:.0%} interval",
        )
