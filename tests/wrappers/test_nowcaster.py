import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.varmax import VARMAX

import onlinekf as okf

from .. import macro
from ..support import PHI, SIGMA, blank, close, panel, random_model, simulate

pytestmark = pytest.mark.filterwarnings("ignore::onlinekf.ConvergenceWarning")
MODELS = {
    "varma": lambda Y: okf.VARMA(2, 1),
    "cipra": lambda Y: okf.VARMA(method="cipra"),
    "kalman": lambda Y: okf.KalmanFilter(random_model(4, 3), gate=3),
    "arima": lambda Y: okf.ARIMA((1, 1, 1)),
    "factor": lambda Y: okf.DynamicFactor(1, aggregate={0: ("last", 2)}).fit(Y, max_iter=2),
}


def trained(kind, frozen):
    Y = panel(70, 3)[:, : 1 if kind == "arima" else 3]
    Y = (Y - Y.mean(axis=0)) / Y.std(axis=0)
    model = MODELS[kind](Y[:40])
    model.learn_many(Y[:40])
    if frozen:
        model.freeze()
    return model, blank(Y[40:], 0.25)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("kind", MODELS)
def test_any_order_ends_where_the_final_data_would(kind, frozen, seed):
    (model, Y), rng, events = trained(kind, frozen), np.random.default_rng(seed), []
    Y[0, 0] = Y[-1, 0] = 0.5
    for (t, j), value in np.ndenumerate(Y):
        early, late = np.sort(t + rng.uniform(0, 7, 2))
        if rng.random() < 0.4:
            events += [(early, t, j, rng.normal()), (late, t, j, value)]
        elif value == value:
            events.append((late, t, j, value))
    feed = okf.Nowcaster(copy.deepcopy(model), window=8)
    for count, (_, t, j, value) in enumerate(sorted(events)):
        feed.learn_one({j: value}, t=t) if value == value else feed.withdraw(j, t)
        feed = pickle.loads(pickle.dumps(feed)) if count == 20 else feed
    model.learn_many(Y)
    close(list(feed.nowcast().values()), model.nowcast())
    close(feed.forecast_dist(3).mean, model.forecast_dist(3).mean)
    close(feed.forecast_dist(3).cov, model.forecast_dist(3).cov)


@pytest.mark.parametrize("kind", ["varma", "kalman", "factor"])
def test_frozen_nowcasts_are_the_batch_smoothers(kind):
    model, Y = trained(kind, True)
    model, Y = okf.KalmanFilter(model.model) if kind == "kalman" else model, np.vstack([Y] * 8)
    batch = okf.KalmanFilter(model.model if kind == "kalman" else model.state_space())
    smoothed, feed = batch.smooth(np.vstack([Y, np.full((2, 3), np.nan)])), okf.Nowcaster(model, window=6)
    feed.learn_many(Y)
    for t in range(len(Y) - 6, len(Y) + 2):
        close(feed.nowcast(t), smoothed.filled[t], 1e-8)
        close(feed.nowcast_dist(t).std, smoothed.filled_std[t], 1e-7)


def test_an_arima_gap_is_bridged():
    feed = okf.Nowcaster(okf.ARIMA((0, 1, 0)))
    for t, y in enumerate([0, 1, 0, 1, 0, None, 6]):
        feed.learn_one(y, {"x": t % 2 * 0.0})
    close(feed.nowcast(5), 3)
    close(feed.nowcast_dist(5).cov, 0.5)


def test_news_equal_statsmodels():
    old = pd.DataFrame(simulate(30), pd.period_range("2020-01", periods=30, freq="M"), ["a", "b"])
    old.iloc[-2:, 1] = np.nan
    new, root = old.copy(), np.linalg.cholesky(SIGMA)[np.tril_indices(2)]
    new.iloc[-2] = [0.3, 4.0]
    peer = VARMAX(old, trend="n").smooth([*PHI.ravel(), *root])
    expected = peer.news(new, impact_date="2022-08", impacted_variable="b", comparison_type="updated")
    feed = okf.Nowcaster(
        okf.KalmanFilter(okf.StateSpace.varma(PHI, None, SIGMA, names=["a", "b"])), 5, "M", start="2020-01"
    )
    feed.learn_many(old)
    state, news = pickle.dumps(feed), feed.news({"a": 0.3, "b": 4.0}, "2022-05", ("b", "2022-08"))
    assert pickle.dumps(feed) == state
    close(news.before, expected.prev_impacted_forecasts["b"].item())
    close(news.after, expected.post_impacted_forecasts["b"].item())
    close(news.revisions["a"].impact, expected.revision_impacts["b"].item())
    close(news.releases["b"].surprise, expected.news.item())
    close(news.releases["b"].weight, expected.weights.iloc[0, -1])
    feed.learn_one({"a": 0.3, "b": 4.0}, t=dt.date(2022, 5, 17))
    close(feed.nowcast("2022-08")["b"], news.after)


@pytest.mark.compiled
@pytest.mark.filterwarnings("ignore")
def test_a_factor_model_equals_statsmodels_at_its_parameters():
    table = pd.DataFrame(blank(panel(90, 6), 0.1), pd.period_range("2000-01", periods=90, freq="M"), list("abcdef"))
    table.iloc[np.arange(90) % 3 < 2, -2:] = table.iloc[-1] = np.nan
    model = okf.DynamicFactor(aggregate=dict.fromkeys("ef", ("growth", 3))).fit(table[:60], max_iter=20)
    model.freeze()
    state, peer = model._state, macro.peer_model(table, 1)
    unit = np.sqrt(table.var().to_numpy()) * [1, 1, 1, 1, 3, 3]
    peer = type(peer)((table - state["level"]) / table.std(), k_endog_monthly=4, standardize=False)
    params = [
        state["loadings"][:, 0] / unit,
        state["coef"][0],
        state["noise"][0],
        state["rho"],
        (state["sigma"] / unit) ** 2,
    ]
    result, updated = peer.smooth(np.concatenate(params)), table.copy()
    updated.iloc[-1, :2] = release = table.iloc[:, :2].mean() + 2 * table.iloc[:, :2].std()
    after = result.apply((updated - state["level"]) / table.std(), k_endog_monthly=4)
    expected = after.news(result, impact_date="2007-06", impacted_variable="f", comparison_type="previous")
    feed = okf.Nowcaster(model, freq="M", start="2005-01")
    feed.learn_many(table[60:])
    news, scale = feed.news(release, "2007-06", ("f", "2007Q2")), table["f"].std()
    close([news.releases[name].impact / scale for name in "ab"], expected.details_by_impact["impact"], 1e-6)
    close((news.before - state["level"][-1]) / scale, expected.prev_impacted_forecasts["f"].item(), 1e-6)
    before = feed.nowcast()["f"]
    feed.learn_one(release, t="2007-06")
    close(feed.nowcast()["f"] - before, sum(item.impact for item in news.releases.values()))


def test_two_sensors_for_one_period_and_missing_erases_nothing():
    model = okf.KalmanFilter(random_model(3, 2))
    feed = okf.Nowcaster(model.clone())
    feed.learn_one(np.array([1.0, np.nan]), t=4)
    feed.learn_one(np.array([np.nan, 2.0]), t=4)
    model.learn_one(np.array([1.0, 2.0]))
    close(feed.predict_one(), model.predict_one())


@pytest.mark.parametrize(("t", "message"), [(94, "older than the window"), (10**9, "max_ahead"), ("2020", "integer")])
def test_periods_out_of_reach(t, message):
    feed, lenient = okf.Nowcaster(okf.VARMA(), 5), okf.Nowcaster(okf.VARMA(), 5, outside="drop")
    for each in feed, lenient:
        each.learn_many({"a": np.arange(100.0), "b": [1.0] * 50 + [None] * 50})
    state = pickle.dumps(feed)
    with pytest.raises(ValueError, match=message):
        feed.learn_one({"a": 1.0}, t=t)
    assert pickle.dumps(feed) == state and feed.known_until == {"a": 99, "b": 49} and feed.latest == 99
    if isinstance(t, int):
        lenient.learn_one({"a": 1.0, "b": 2.0}, t=t)
        assert lenient.dropped_count == 2 and lenient.predict_one() == feed.predict_one()


def test_a_long_skip_is_a_run_of_gaps():
    model, feed, Y = okf.VARMA(), okf.Nowcaster(okf.VARMA(), 3), simulate(40)
    Y[20:39] = np.nan
    feed.learn_many(Y[:20])
    feed.learn_one(Y[39], t=39)
    model.learn_many(Y)
    close(feed.predict_one(), model.predict_one())


@pytest.mark.parametrize(
    ("freq", "first", "second", "apart"),
    [
        ("B", "2024-03-01", "2024-03-04", 1),
        ("W", "2024-03-03", "2024-03-04", 1),
        ("Q", pd.Period("2023Q4"), np.datetime64("2024-06-30"), 2),
        ("15min", "2024-10-27T02:50+02:00", "2024-10-27T02:05+01:00", 1),
        (dt.timedelta(hours=6), pd.Timestamp("2024-01-01 05:00"), dt.datetime(2024, 1, 2), 4),
    ],
)
def test_calendars(freq, first, second, apart):
    feed = okf.Nowcaster(okf.KalmanFilter(okf.StateSpace.local_level(1.0, 0.0)), freq=freq)
    feed.learn_one(0.0, t=first)
    close(feed.nowcast_dist(second).cov, apart)
    assert feed.nowcast(feed.latest) == 0


@pytest.mark.parametrize("dates", [pd.period_range, pd.date_range])
def test_a_table_is_placed_by_its_dates(dates):
    table = pd.DataFrame(panel(40, 2), dates("2020-01-01", periods=40, freq="D"), ["a", "b"]).iloc[np.r_[:20, 23:40]]
    whole, single = (okf.Nowcaster(okf.VARMA(), 5, "D") for _ in range(2))
    filled = pd.concat([whole.replay(part).filled for part in (table[:20], table[20:])])
    for t, row in table.iterrows():
        single.learn_one(row, t=t)
    pd.testing.assert_frame_equal(filled, table)
    with pytest.raises(okf.InputError, match="2020-02-08 must come .* after 2020-02-09"):
        whole.learn_many(table[-2:])
    assert whole.latest == single.latest
    close(whole.forecast_dist(2).mean, single.forecast_dist(2).mean)
