import pickle

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from ..support import close

pytestmark = pytest.mark.compiled
HOURS = pd.date_range("2024-01-01", periods=24 * 42, freq="h")
OPEN = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17)]


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def shop():
    return pd.Series(100 + 10.0 * OPEN.hour + noise(len(OPEN)), OPEN)


def test_closed_times_are_skipped_by_every_route():
    series, whole, single, bank = shop(), okf.Auto(), okf.Auto(), okf.Bank(okf.Auto())
    whole.learn_many(series[:200])
    for time, value in series[:200].items():
        single.learn_one(value, t=time)
    bank.learn_many(["k"] * 200, series[:200])
    dist = whole.forecast_dist(12)
    assert dist.times == list(OPEN[200:212]) == pickle.loads(pickle.dumps(single)).forecast_dist(12).times
    assert np.abs(dist.mean[:, 0] - series[200:212]).max() < 8
    for found in single.forecast(12), bank.forecast(12).ravel(), bank.forecast_dist(12).mean.ravel():
        close(found, dist.mean[:, 0])
    close(whole.predict_one(), dist.mean[0, 0])
    close(sum(whole.explain(12).parts.values()), dist.mean)
    assert len(whole.forecast("7D")) == 40


def test_a_given_freq_asks_for_the_closed_times():
    model = okf.Auto(freq="h")
    model.learn_many(shop()[:200])
    assert model.forecast_dist(1).times[0].hour == 17


@pytest.mark.parametrize("lost", [0.1, 0.5])
def test_rows_that_are_lost_at_random_close_nothing(lost):
    kept, model = HOURS[np.random.default_rng(0).random(len(HOURS)) > lost], okf.Auto()
    model.learn_many(pd.Series(noise(len(kept)), kept))
    assert model.forecast_dist(168).times[-1] == kept[-1] + pd.Timedelta("7D")


def test_holidays_start_from_the_quietest_weekday_and_show_in_the_explanation():
    days, model = pd.date_range("2024-01-10", "2024-03-25"), okf.Auto(holidays="DE")  # none until Good Friday
    model.learn_many(pd.Series(np.where(days.day_of_week == 6, 20, 100) + noise(len(days)), days))
    frame, explained = model.forecast_dist(7).to_frame(), model.explain(7)
    assert frame.loc["2024-03-29", "y"] < 40 < 90 < frame.loc["2024-03-27", "y"]
    assert explained.parts["calendar"][3, 0] < -60
    close(sum(explained.parts.values())[:, 0], frame["y"])


def test_an_unknown_country_is_named():
    with pytest.raises(ValueError, match="XX"):
        okf.Auto(holidays="XX")
