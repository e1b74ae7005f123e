"""Files that are long enough to be read in blocks, or too large for the memory."""

import numpy as np
import pandas as pd
import pytest

from onlinekf.cli import memory
from onlinekf.io.tables.table import Table

pytestmark = pytest.mark.compiled
ROWS = 16_000


def lines_of(**options):
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=ROWS, freq="min", tz=options.pop("tz", None)),
    )
    frame = pd.DataFrame(rng.normal(20, 1, (ROWS, 8)).round(2), times, list("abcdefgh")).rename_axis("time")
    frame = frame.mask(rng.random(frame.shape) < 0.02).assign(site="north, east")
    frame.iloc[100::997, 1] = -999
    return frame.to_csv(**options).splitlines(True)


def with_lines(*changes):
    lines = lines_of()
    for place, text in changes:
        lines[place] = text(lines[place]) if callable(text) else text
    return lines


FILES = {
    "plain": lines_of,
    "european": lambda: lines_of(sep=";", decimal=",", na_rep="NA", date_format="%d.%m.%Y %H:%M"),
    "zoned": lambda: lines_of(tz="Europe/Berlin"),
    "skipped rows": lambda: with_lines((9000, ""), (9001, ""), (14_000, "")),
    "odd lines": lambda: with_lines(
        (7000, "# restarted\n"),
        (9000, "\n"),
        (10_000, lambda line: line.replace("north, ", "north\n")),
        (11_000, lambda line: line.replace(",", ",x", 1)),
        (13_000, lambda line: line.replace('east"', "east")),
        (-1, "Total,1,2,3,4,5,6,7,8,\n"),
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_blocks_give_what_single_rows_do(name, cli, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("".join(FILES[name]()))
    taken, block = [], Table.block
    monkeypatch.setattr(Table, "block", lambda *arguments: taken.append(block(*arguments)) or taken[-1])
    out, err = cli("fill a.csv --causal --mark --skip-bad")
    monkeypatch.setattr(Table, "block", lambda *_: None)
    careful_out, careful_err = cli("fill a.csv --causal --mark --skip-bad")
    assert any(taken) and out == careful_out and err.splitlines()[:-1] == careful_err.splitlines()[:-1]


def test_too_little_memory_is_said_before_the_work(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 2.0**28)
    pd.DataFrame(np.ones((3, 10_000))).add_prefix("c").to_csv(tmp_path / "wide.csv", index=False)
    for verb in "forecast", "fill", "watch":
        out, err = cli(verb, "wide.csv", code=1)
        assert not out and "10,000 channels would take" in err and "--columns" in err
    (tmp_path / "long.csv").write_text("t,a\n" + "".join(f"{t},1\n" for t in range(2_000_000)))
    out, err = cli("fill long.csv", code=1)
    assert "from both sides would take" in err and "--causal" in err


def test_free_memory_is_known():
    assert memory.free_bytes() > 2**20
