"""`onlinekf fill`."""

from typing import Any

import numpy as np

import onlinekf as okf

from ...io import output
from ...io.tables.sheet import Options
from ...stream.frames import headings
from ...stream.results import cells
from ..job import Job, in_rows, length
from ..pipeline import Batch, Feed, closing_with, joined
from ..report import Report


def fill(job: Job, options: Options, causal: bool, mark: bool, max_gap: str | None) -> None:
    job, longest = job.checked(), None if max_gap is None else length("--max-gap", max_gap, 0)
    model = okf.Bank(job.auto()) if job.key and causal else job.auto()
    with Feed(job.file) as feed:
        names = feed.open_table(job.reading(options), timed=True, carries=True).names
        form, report = _Form(feed, job.key, mark), Report(feed, job.plot)
        out = feed.open_output(job.out, output.line(form.headings))
        counts = np.zeros((3, len(names)), int)  # of values, filled gaps and gaps left
        runs: dict[Any, np.ndarray] = {}  # for each key, how long its channels' present gaps are

        def write(batch: Batch, results: np.ndarray) -> None:
            gaps = np.isnan(batch.values)
            for key, rows in batch.by_key().items() if longest is not None else ():
                lengths = _rows_into_gaps(gaps[rows], runs.get(key, 0))
                runs[key] = lengths[-1].copy()
                lengths += 0 if causal else _rows_into_gaps(gaps[rows][::-1], 0)[::-1] - gaps[rows]
                waiting = batch.t and causal and not feed.step(key)  # for a second row, to show the step
                limit = np.inf if waiting or longest is None else in_rows("--max-gap", longest, feed.step(key))
                results[rows] = np.where((lengths > limit)[:, :, None], np.nan, results[rows])
            filled = gaps & ~np.isnan(results[:, :, 1])
            counts[:] += np.sum([~gaps, filled, gaps & ~filled], axis=1)
            out.write(form.lines(batch, results[:, :, 1]))
            report.keep(batch, results)

        def close() -> None:
            rows = [[name, *(f"{count:,}" for count in row)] for name, row in zip(names, counts.T, strict=True)]
            report.close(["values", "filled", "left empty"], rows)
            report.draw(names, job.level, "one-step forecast" if causal else "estimate")

        with closing_with(close):
            held = []
            for batch in feed.batches():
                report.add(batch)
                if causal:
                    Y = dict(zip(names, batch.values.T, strict=True))
                    replay = model.replay(batch.keys, Y, t=batch.t) if job.key else model.replay(Y, t=batch.t)
                    write(batch, cells(replay).results(job.level))
                else:
                    held.append(batch)
            if held:
                write(whole := joined(held), _smoothed(model, names, whole, job.level))


def _smoothed(model: Any, names: list[str], batch: Batch, level: float) -> np.ndarray:
    results = np.empty((*batch.values.shape, 5))
    for rows in batch.by_key().values():
        Y = dict(zip(names, batch.values[rows].T, strict=True))
        results[rows] = cells(model.smooth(Y, t=batch.t and batch.t.take(rows))).results(level)
    return results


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

    def lines(self, batch: Batch, filled: np.ndarray) -> str:
        texts: list[list[str] | None] = [getattr(row.values, "cells", None) for row in batch.rows]
        columns = []
        for role, j, _ in self._columns:
            if role == "channel":
                given = [row and self._sources and row[self._sources[j]] for row in texts]
                columns.append(list(map(_number, given, batch.values[:, j].tolist(), filled[:, j].tolist())))
            elif role == "text":
                columns.append([self._carried(row[j]) if row and j < len(row) else "" for row in texts])
            else:
                columns.append(list(map(output.cell, batch.times if role == "time" else batch.keys)))
        if self._mark:
            columns += np.where(np.isnan(batch.values) & ~np.isnan(filled), "1", "0").T.tolist()
        return "".join((",".join(row) or '""') + "\n" for row in zip(*columns, strict=True))


def _number(text: Any, value: float, filled: float) -> str:
    """An observed value keeps its spelling, if that is plain."""
    if value != value:
        return repr(filled) if filled == filled else ""
    try:
        return text.strip() if text and text.isascii() and "_" not in text and float(text) == value else repr(value)
    except ValueError:
        return repr(value)
