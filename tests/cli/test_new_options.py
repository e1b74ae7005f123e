import io
import json

import numpy as np
import pandas as pd
import pytest

from ..models.test_auto_calendar import OPEN, noise, shop

pytestmark = pytest.mark.compiled


def table(text):
    return pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True)


def test_inspect_shows_each_guess_with_its_option(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "Report\nday;site;flow\n" + "".join(f"{d}.01.2024;x;{d},5\n" for d in range(13, 23))
    )
    out, _ = cli("inspect a.csv")
    assert "Read 10 rows of 1 channel, from 2024-01-13 to 2024-01-22, every 1D." in out
    assert "day  [--time" in out and "site  [--columns]" in out and ",  [--decimal]" in out


def test_closed_times_get_no_rows(cli):
    shop()[:200].drop(OPEN[100]).rename("sales").rename_axis("time").to_csv("a.csv")
    assert list(table(cli("fill a.csv")[0]).index) == list(OPEN[:200])
    assert list(table(cli("forecast a.csv --horizon 10")[0]).index) == list(OPEN[200:210])
    assert "silent" not in cli("watch a.csv")[0]


def test_inputs_go_on_into_the_future(cli):
    days, price = pd.date_range("2023-01-01", periods=405, name="day"), noise(405, 1)
    sales = 100 - 10 * price + noise(405)
    pd.DataFrame({"sales": np.r_[sales[:400], [np.nan] * 5], "price": price}, days).to_csv("a.csv")
    found = table(cli("forecast a.csv --inputs price")[0])
    assert list(found.index) == list(days[400:]) and np.abs(found["sales"] - sales[400:]).max() < 5
    assert "next 9" in cli("forecast a.csv --inputs price --horizon 9", code=2)[1]
    assert "XX" in cli("forecast a.csv --holidays XX", code=2)[1]


def test_an_incident_is_told_twice_across_a_restart(cli):
    values = 20 + noise(1200)
    values[1000:1040] += 30
    series = pd.Series(values, pd.date_range("2024-01-01", periods=1200, freq="h", name="time"), name="flow")
    said = ""
    for part in series[:1020], series:
        part.to_csv("a.csv")
        said += cli("watch a.csv --incidents --state state")[0]
    opened, ended = (line for line in map(json.loads, said.splitlines()) if line["since"] > "2024-02-11")
    assert (opened["event"], ended["event"], opened["until"]) == ("opened", "ended", None)
    assert opened["since"] == series.index[1000].isoformat() and opened["incident"] == ended["incident"]
