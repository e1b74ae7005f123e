"""`freq=` and `t=`, in every forecaster."""

import datetime as dt
import pickle

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import onlinekf as okf

from ..support import blank, close, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MODELS = {
    "varma": lambda **how: okf.VARMA(2, **how),
    "kalman": lambda **how: okf.KalmanFilter(okf.StateSpace([[1, 1], [0, 1]], [[1, 0]], 0.1, 1.0, names=["a"]), **how),
    "arima": lambda **how: okf.ARIMA((1, 1, 0), **how),
    "factor": lambda **how: okf.DynamicFactor(1, **how),
    "auto": lambda **how: okf.Auto(seasons=(), **how),
    "nowcaster": lambda freq: okf.Nowcaster(okf.VARMA(2), 8, freq),
}
PLAIN = [name for name in MODELS if name != "nowcaster"]
FULL = pd.DataFrame(panel(80, 1), pd.date_range("2024-01-01", periods=80, freq="h", name="at"), ["a"])
GAPPY = FULL.drop(FULL.index[[10, 11, 40, 77]])
LAYOUTS = {
    "index": GAPPY,
    "column": GAPPY.reset_index(),
    "newest first": GAPPY[::-1],
    "shuffled": GAPPY.sample(frac=1, random_state=0),
    "periods": GAPPY.to_period("h"),
    "series": GAPPY["a"],
    "polars": pl.from_pandas(GAPPY.reset_index()),
    "arrow": pa.Table.from_pandas(GAPPY.reset_index()),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_skipped_periods_are_gaps_in_any_layout(name, layout):
    model, plain = MODELS[name](freq="h"), MODELS[name](freq=None)
    model.learn_many(LAYOUTS[layout])
    plain.learn_many(GAPPY.reindex(FULL.index).reset_index(drop=True))
    dist = model.forecast_dist("3h")
    close(dist.mean, plain.forecast_dist(3).mean)
    assert [str(time)[:16] for time in dist.times] == [f"2024-01-04 {hour:02}:00" for hour in (8, 9, 10)]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("freq", ["h", "1h", "60min", "60m", dt.timedelta(hours=1), pd.Timedelta("1h")])
def test_single_rows_and_a_saved_clock(name, freq):
    model, whole = MODELS[name](freq=freq), MODELS[name](freq="h")
    whole.learn_many(GAPPY)
    for i, (time, value) in enumerate(GAPPY["a"].items()):
        model = pickle.loads(pickle.dumps(model)) if i == 38 else model
        model.learn_one({"a": value}, t=time.to_pydatetime())
    close(model.forecast_dist(2).mean, whole.forecast_dist(dt.timedelta(hours=2)).mean)
    assert model.forecast_dist(2).times == whole.forecast_dist(2).times


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize(
    "time, message", [("2024-01-04 07:00", "Nowcaster"), ("2024-01-02", "Nowcaster"), ("2224", "limit")]
)
def test_a_repeated_late_or_far_time_changes_nothing(name, time, message):
    (model := MODELS[name](freq="h")).learn_many(GAPPY)
    before = pickle.dumps(model)
    with pytest.raises(okf.InputError, match=message):
        model.learn_one({"a": 1.0}, t=pd.Timestamp(time))
    assert pickle.dumps(model) == before


def test_uneven_dates_with_no_freq_warn_once():
    model, plain = okf.VARMA(), okf.VARMA()
    with pytest.warns(UserWarning, match="freq") as said:
        model.learn_many(GAPPY[:30])
        model.learn_many(GAPPY[30:])
    plain.learn_many(GAPPY.to_numpy())
    assert len(said) == 1
    close(model.forecast_dist(2).mean, plain.forecast_dist(2).mean)


@pytest.mark.parametrize(
    "freq, start, zone",
    [
        ("B", "2024-01-03", None), ("MS", "2020-01-01", None), ("ME", "2020-01-31", None), ("QS", "2015-01-01", None),
        ("QE", "2015-03-31", None), ("W", "2024-01-07", None), ("YS", "1990-01-01", None),
        ("h", "2024-03-30", "Europe/Berlin"), ("h", "2024-10-26", "Europe/Berlin"),
        ("D", "2024-09-28", "Europe/Berlin"), ("h", "2024-04-06", "Australia/Lord_Howe"),
        ("15min", "2024-01-01", None), ("D", "2024-03-01", "Europe/Berlin"),
    ],
)  # fmt: skip
@pytest.mark.parametrize("learnt", [20, 34])
def test_calendars_agree_with_pandas(freq, start, zone, learnt):
    index = pd.date_range(start, periods=50, freq=freq, tz=zone)
    frame = pd.DataFrame(blank(panel(learnt, 2), 0.1), index[:learnt]).drop(index[7])
    model, plain = okf.VARMA(freq=freq), okf.VARMA()
    model.learn_many(frame)
    plain.learn_many(frame.reindex(index[:learnt]).to_numpy())
    close(model.forecast_dist(16).mean, plain.forecast_dist(16).mean)
    assert model.forecast_dist(16).to_frame().index.equals(index[learnt : learnt + 16])
