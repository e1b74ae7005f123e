"""`onlinekf inspect`."""

import numpy as np

from ...io.tables.sheet import Options
from ...stream.plots import printable
from ..console import write
from ..job import Job
from ..pipeline import Feed

_SHOWN = 40  # channels


def _guesses(feed: Feed, keys: int) -> list[tuple[str, str, str]]:
    """Each with the option that changes it."""
    table, sheet = feed.table, feed.table.sheet

    def named(columns: list[int]) -> str:
        return ", ".join(sheet.names[j] for j in columns)[:200] or "none"

    delimiter = {None: "none: its format has columns", "\t": "tab", " ": "spaces"}.get(sheet.delimiter, sheet.delimiter)
    return [
        ("delimiter", str(delimiter), "--delimiter"),
        ("decimal mark", sheet.decimal or ".", "--decimal"),
        ("header", ", ".join(sheet.labels)[:200] if any(sheet.labels) else "none", "--header"),
        ("first row", f"line {max(1, sheet.start)}", "--header"),
        ("time", named(table.time.columns), "--time, --dates, --tz"),
        ("step", str(feed.step() or "one row"), "--freq"),
        ("layout", f"long, named by {named(table.long.labels)}" if table.long else "wide", "--long, --wide"),
        ("keys", "none" if table.key is None else f"{keys:,} in {named([table.key])}", "--key"),
        ("left out", named(table.left_out), "--columns"),
    ]


def inspect(job: Job, options: Options) -> None:
    with Feed(job.file) as feed:
        names = feed.open_table(job.reading(options), timed=True).names
        counts, steps, keys = np.zeros(len(names), int), 0, set()
        low, high = np.full((2, len(names)), np.nan)
        for batch in feed.batches():
            counts += np.isfinite(batch.values).sum(axis=0)
            low, high = np.fmin(low, np.fmin.reduce(batch.values)), np.fmax(high, np.fmax.reduce(batch.values))
            steps += len(batch.keys)
            keys.update(batch.keys)
        lines = [feed.what_was_read(), ""]
        lines += [f"{what:14}{found}  [{option}]" for what, found, option in _guesses(feed, len(keys))]
        lines += [
            "",
            f"{'channel':24}{'values':>10}{'gaps':>10}{'least':>12}{'most':>12}  [--columns, --na, --keep-codes]",
        ]
        for name, count, least, most in list(zip(names, counts, low, high, strict=True))[:_SHOWN]:
            lines.append(f"{name:24}{count:10,}{steps - count:10,}{least:12.6g}{most:12.6g}")
        lines += [f"and {len(names) - _SHOWN:,} more channels"] * (len(names) > _SHOWN)
        write("".join(f"{printable(line)}\n" for line in lines))
