"""`onlinekf fill`."""

import collections
import itertools
from typing import Any

import numpy as np

import onlinekf as okf

from ...io import output
from ...io.tables.sheet import Options
from ...stream.batch import Batch, joined_times
from ...stream.frames import headings
from ...stream.results import cells
from .. import memory
from ..job import Job, in_rows, length
from ..pipeline import Feed, closing_with
from ..report import Report

_CELL_BYTES, _ROW_BYTES = 80, 200  # that smoothing takes at its peak
_OPEN = "\0"  # where a gap's text will go. A cell shows its own control characters escaped
_NUMERALS = str.maketrans("", "", "0123456789.eE+-na")
_STATES = 4  # copies of the model's state that smoothing holds at once


class _Writer:
    """Completes the output's lines, and counts each channel's values, filled gaps and gaps left."""

    def __init__(self, feed: Feed, job: Job, form: "_Form", longest: int | str | None, causal: bool) -> None:
        self._feed, self._form, self._longest, self._causal = feed, form, longest, causal
        self._out = feed.open_output(job.out, output.line(form.headings))
        self._runs: dict[Any, np.ndarray] = {}  # for each key, how long its channels' present gaps are
        self.counts = np.zeros((3, len(feed.table.names)), int)

    def blank_long_gaps(self, key: Any, values: np.ndarray, results: np.ndarray, timed: bool) -> np.ndarray:
        """For one key's rows. `results` has a row and a column for each of those of `values`."""
        if self._longest is None:
            return results
        gaps, step = np.isnan(values), self._feed.step(key)
        lengths = _rows_into_gaps(gaps, self._runs.get(key, 0))
        self._runs[key] = lengths[-1].copy()
        lengths += 0 if self._causal else _rows_into_gaps(gaps[::-1], 0)[::-1] - gaps
        waiting = timed and self._causal and not step  # for a second row, to show the step
        results[lengths > (np.inf if waiting else in_rows("--max-gap", self._longest, step))] = np.nan
        return results

    def write(self, template: str, values: np.ndarray, filled: np.ndarray) -> None:
        gaps, known = np.isnan(values), ~np.isnan(filled)
        self.counts += np.sum([~gaps, gaps & known, gaps & ~known], axis=1)
        self._out.write(self._form.complete(template, gaps, filled))


def fill(job: Job, options: Options, causal: bool, mark: bool, max_gap: str | None) -> None:
    job, longest = job.checked(), None if max_gap is None else length("--max-gap", max_gap, 0)
    model = okf.Bank(job.auto()) if job.key and causal else job.auto()
    with Feed(job.file) as feed:
        names = feed.open_table(job.reading(options), timed=True, carries=True).names
        memory.check_channels(len(names), 1 if causal else _STATES)
        form, report = _Form(feed, job.key, mark), Report(feed, job.plot)
        writer = _Writer(feed, job, form, longest, causal)

        def close() -> None:
            rows = [[name, *(f"{count:,}" for count in row)] for name, row in zip(names, writer.counts.T, strict=True)]
            report.close(["values", "filled", "left empty"], rows)
            report.draw(names, job.level, "one-step forecast" if causal else "estimate")

        with closing_with(close):
            (_from_the_past if causal else _from_both_sides)(job, model, report, form, writer)


def _from_the_past(job: Job, model: Any, report: Report, form: "_Form", writer: _Writer) -> None:
    for batch in report.feed.batches():
        report.add(batch)
        Y = dict(zip(report.feed.table.names, batch.values.T, strict=True))
        found = cells(model.replay(batch.keys, Y, t=batch.t) if job.key else model.replay(Y, t=batch.t))
        results = found.results(job.level) if job.plot else found.estimates()[:, :, None]
        for key, rows in batch.by_key().items() if job.key else [(None, slice(None))]:
            results[rows] = writer.blank_long_gaps(key, batch.values[rows], results[rows], bool(batch.t))
        writer.write(form.template(batch), batch.values, results[:, :, int(bool(job.plot))])
        report.keep(batch, results)


def _check_room(feed: Feed, batch: Batch, rows: int) -> None:
    """For the whole file, by the share of it that so many rows came from."""
    source, channels = feed.table.sheet.source, batch.values.shape[1]
    whole = rows * max(1.0, source.size / max(1, source.position))
    needed = (whole - rows / 4) * (_ROW_BYTES + channels * _CELL_BYTES)
    advice = "Give --causal, which holds no rows; or choose fewer --columns"
    memory.check(needed, f"filling about {whole:,.0f} rows from both sides", advice)


def _from_both_sides(job: Job, model: Any, report: Report, form: "_Form", writer: _Writer) -> None:
    """Until the end, a row is held only as its values, its time and its line with the gaps left open."""
    templates, parts, stamps, codes, labels = [], [], [], [], list[Any]()
    keys = collections.defaultdict[Any, int](itertools.count().__next__)
    for batch in report.feed.batches():
        report.add(batch)
        _check_room(report.feed, batch, report.rows)
        templates.append(form.template(batch))
        parts.append(batch.values)
        stamps.append(batch.t)
        codes.append(np.fromiter(map(keys.__getitem__, batch.keys), np.int32))
        labels += batch.times if job.plot else ()
    if not parts:
        return
    values, t, ends = np.vstack(parts), joined_times(stamps), np.cumsum([len(part) for part in parts]).tolist()
    del parts, stamps
    filled = np.empty(values.shape)
    for key, rows in zip(keys, _rows_by_code(np.concatenate(codes), len(keys)), strict=True):
        Y = dict(zip(report.feed.table.names, values[rows].T, strict=True))
        found = cells(model.smooth(Y, t=t and t.take(rows)))
        filled[rows] = writer.blank_long_gaps(key, values[rows], found.estimates(), bool(t))
        if job.plot and not report.recent:
            results, times = found.results(job.level), [labels[row] for row in np.arange(len(values))[rows]]
            results[np.isnan(filled[rows])] = np.nan
            report.keep(Batch(times, [key] * len(times), values[rows], None), results)
    for template, start, stop in zip(templates, [0, *ends], ends, strict=False):
        writer.write(template, values[start:stop], filled[start:stop])


def _rows_by_code(codes: np.ndarray, count: int) -> list[Any]:
    if count == 1:
        return [slice(None)]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _rows_into_gaps(gaps: np.ndarray, before: Any) -> np.ndarray:
    """For each cell, how many rows its gap has lasted, after the rows that it had `before`."""
    counts = np.cumsum(gaps, axis=0) + before
    return counts - np.maximum.accumulate(np.where(gaps, 0, counts), axis=0)


class _Form:
    """The output's columns. A wide table's stay in their order, with one column for the time."""

    def __init__(self, feed: Feed, key: str | None, mark: bool) -> None:
        table, self._kind, self._mark = feed.table, feed.table.sheet.kind, mark
        times, titles = table.time.columns, table.sheet.names
        found: list[tuple[str, int, Any]] = [("time", 0, feed.time_label), *[("key", 0, key)] * bool(key)]
        found += [("channel", j, name) for j, name in enumerate(table.names)]
        if not table.long:
            places = {column: ("channel", j, titles[column]) for j, column in enumerate(table.columns)}
            places |= {min(times): found[0]} if times else {}
            places |= {} if table.key is None else {table.key: found[1]}
            used = [j for j in range(len(titles)) if table.sheet.labels[j] or table.sheet.kinds[j] != "missing"]
            found = [places.get(j, ("text", j, titles[j])) for j in used if j in places or j not in times]
        self._columns, self._sources = found, None if table.long else table.columns
        self.headings = headings([title for *_, title in found], table.names, ("_filled",) * mark)

    def _carried(self, text: str) -> str:
        return text if self._kind(text.strip()) == "number" and "," not in text else output.cell(text)

    def _observed(self, j: int, batch: Batch) -> list[str]:
        """A channel's cells, with its gaps left open."""
        values = batch.values[:, j]
        texts = [row[self._sources[j]] if row and self._sources else "" for row in batch.cells]
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        for row in gaps:
            texts[row] = "nan"
        if not _spell(texts, values):
            pairs = zip(texts, values.tolist(), strict=True)
            texts = [text.strip() if _spells(text, value) else repr(value) for text, value in pairs]
        for row in gaps:
            texts[row] = _OPEN
        return texts

    def template(self, batch: Batch) -> str:
        """The rows' lines, with an opening for each gap and its mark."""
        columns = []
        for role, j, _ in self._columns:
            if role == "channel":
                columns.append(self._observed(j, batch))
            elif role == "text":
                columns.append([self._carried(row[j]) if row and j < len(row) else "" for row in batch.cells])
            else:
                columns.append(output.cells(batch.times if role == "time" else batch.keys))
        if self._mark:
            columns += [[_OPEN if gap else "0" for gap in gaps] for gaps in np.isnan(batch.values).T.tolist()]
        return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"

    def complete(self, template: str, gaps: np.ndarray, filled: np.ndarray) -> str:
        order = [j for role, j, _ in self._columns if role == "channel"]
        texts = np.empty((len(gaps), gaps.shape[1] * (1 + self._mark)), object)
        empty = '""' if len(self.headings) == 1 else ""  # or the line would be blank
        rows, places = np.nonzero(gaps[:, order])
        texts[rows, places] = [
            repr(value) if value == value else empty for value in filled[:, order][rows, places].tolist()
        ]
        if self._mark:
            texts[:, len(order) :][gaps] = np.where(np.isnan(filled[gaps]), "0", "1")
        openings = texts[np.hstack([gaps[:, order], *[gaps] * self._mark])].tolist()
        return "".join(itertools.chain.from_iterable(zip(template.split(_OPEN), [*openings, ""], strict=True)))


def _spells(text: str, value: float) -> bool:
    """An observed value keeps its spelling, if that is plain."""
    try:
        return text.isascii() and "_" not in text and float(text) == value
    except ValueError:
        return False


def _spell(texts: list[str], values: np.ndarray) -> bool:
    """The same for a whole column, with no spaces to strip."""
    try:
        plain = not "".join(texts).translate(_NUMERALS)
        return plain and np.array_equal(np.fromiter(map(float, texts), float), values, equal_nan=True)
    except ValueError:
        return False
