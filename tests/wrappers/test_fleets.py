"""A `Bank` of keys that each have their own clock."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import onlinekf as okf

from ..support import arma, close

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error::UserWarning")]


def fleet(rows=400, steps=("h", "h", "h")):
    parts = []
    for i, step in enumerate(steps):
        times = pd.date_range("2024-01-01", periods=rows + 7 * i, freq=step)[7 * i :]
        y = 20 + 3 * np.sin(np.arange(rows) * np.pi / 12) + arma(rows, i, [0.5])
        parts.append(pd.DataFrame({"unique_id": f"k{i}", "ds": times, "y": y}).drop([50 + i, 51 + i]))
    return pd.concat(parts).sort_values("ds", kind="stable", ignore_index=True)


def alone(frame, key):
    return frame[frame["unique_id"] == key].drop(columns="unique_id")


@pytest.mark.parametrize("make, steps", [(okf.Auto, ("h", "15min", "D")), (lambda: okf.VARMA(freq="h"), "hhh")])
@pytest.mark.parametrize("contain", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_frame_gives_a_long_frame_of_dated_forecasts(make, steps, contain, threads):
    frame, bank = fleet(steps=steps), okf.Bank(make(), threads=threads)
    bank.learn_many(contain(frame[:500].sample(frac=1, random_state=0)))
    bank = pickle.loads(pickle.dumps(bank))
    bank.learn_many(contain(frame[500:]))
    found = bank.forecast_dist(5).to_frame(0.8)
    assert type(found) is type(contain(frame)) and list(found.columns) == ["unique_id", "ds", "y", "y_lo", "y_hi"]
    found = found.to_pandas() if isinstance(found, pl.DataFrame) else found
    for i, key in enumerate(bank):
        (model := make()).learn_many(alone(frame, key))
        expected = model.forecast_dist(5).to_frame(0.8)
        assert list(alone(found, key)["ds"]) == list(expected["ds"])
        close(alone(found, key)[["y", "y_lo", "y_hi"]], expected[["y", "y_lo", "y_hi"]])
        close(bank.forecast(5)[:, i, 0], expected["y"])


def test_a_late_row_names_its_key():
    (bank := okf.Bank(okf.VARMA(freq="h"))).learn_many(frame := fleet())
    with pytest.raises(okf.InputError, match="k0"):
        bank.learn_many(frame[:1])


@pytest.mark.filterwarnings("error")
def test_a_bank_of_monitors_reads_no_unset_memory(monkeypatch):
    expected, empty = okf.Bank(okf.Monitor()).replay(frame := fleet()).alarms, np.empty

    def dirty(*arguments, **options):
        if (array := empty(*arguments, **options)).dtype == float:
            array[...] = 1.7e308
        return array

    monkeypatch.setattr(np, "empty", dirty)
    assert len(okf.Bank(okf.Monitor()).replay(frame).alarms) == len(expected)


@pytest.mark.parametrize("timed", [True, False])
def test_a_bank_of_monitors(timed):
    frame = fleet(900) if timed else fleet(900).drop(columns="ds")
    frame.loc[alone(frame, "k1").index[700], "y"] = 90
    frame.loc[alone(frame, "k2").index[850:], "y"] = 21.0
    bank = okf.Bank(okf.Monitor())
    alarms = bank.replay(frame[:2000]).alarms
    bank = pickle.loads(pickle.dumps(bank))
    bank.learn_many(frame[2000:])
    alarms += bank.alarms
    assert {("k1", "spike"), ("k2", "stuck")} <= {(alarm.key, alarm.kind) for alarm in alarms}
    assert [(alarm.key, alarm.kind) for alarm in bank.active] == [("k2", "stuck")] and bank["k2"].active
    for key in bank:
        expected = okf.Monitor().replay(alone(frame, key)).alarms
        assert [(a.time, a.kind, a.value) for a in alarms if a.key == key] == [
            (a.time, a.kind, a.value) for a in expected
        ]


@pytest.mark.parametrize("make", [okf.Auto, okf.Monitor, lambda: okf.VARMA(freq="h")])
@pytest.mark.parametrize("cuts", [[], [200], [200, 400, 600]])
def test_idle_keys_expire_however_the_rows_are_split(make, cuts):
    frame, bank = fleet(), okf.Bank(make(), expire="2D")
    hour = (frame["ds"] - frame["ds"][0]) / pd.Timedelta("1h")
    frame = frame[
        ~((frame["unique_id"] == "k1") & (hour > 100) | (frame["unique_id"] == "k2") & hour.between(100, 300))
    ]
    for rows in np.split(np.arange(len(frame)), cuts):
        bank.learn_many(frame.iloc[rows])
    (afresh := make()).learn_many(alone(frame[hour[frame.index] > 300], "k2"))
    assert sorted(bank) == ["k0", "k2"]
    ours, theirs = (model.model if make is okf.Monitor else model for model in (bank["k2"], afresh))
    close(ours.forecast_dist(3).mean, theirs.forecast_dist(3).mean)
