import copy
import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import onlinekf as okf

from ..support import arma, blank, close, scoreboard

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error")]


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def office(rows=3000, zone=None, start="2024-01-01", channels=1):
    """Busy from nine to five on weekdays, by the local clock."""
    times = pd.date_range(start, periods=rows, freq="h", tz=zone)
    shape = 10 + 8.0 * ((times.hour >= 9) & (times.hour < 17)) * np.where(times.day_of_week < 5, 1, 0.3)
    return pd.DataFrame(shape[:, None] + 0.5 * noise((rows, channels)), times).add_prefix("c"), shape


def learnt(*table, **options):
    (model := okf.Auto(**options)).learn_many(*table)
    return model


@pytest.mark.parametrize("timed", [True, False])
def test_a_day_and_a_week(timed):
    frame, truth = office()
    model = learnt(frame[:-168] if timed else frame[:-168].to_numpy())
    assert model.seasons == (24, 168)
    assert rms(model.forecast_dist(168).mean[:, 0] - truth[-168:]) < 0.6


@pytest.mark.parametrize("period", [2, 7, 12, 37, 144, 168, 365])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_season_is_found_in_the_data(period, smooth):
    t = np.arange(max(2000, 20 * period))
    shape = np.cos(2 * np.pi * t / period) if smooth else noise(period, 1)[t % period]
    model = learnt((y := shape + 0.3 * noise(len(t)))[:-period])
    assert model.seasons[-1] == pytest.approx(period, rel=0.007 * smooth)
    assert all(period % season == 0 for season in model.seasons[:-1])  # a strong harmonic may be found first
    assert rms(model.forecast(period) - y[-period:]) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_no_season_is_found_in_noise_or_a_walk(seed):
    times = pd.date_range("2024", periods=6000, freq="h")
    for y in noise(6000, seed), noise(6000, seed).cumsum(), arma(6000, seed, [1.5, -0.7]):
        assert learnt(y).seasons == learnt(pd.Series(y, times)).seasons == ()


def test_a_season_that_appears_later():
    t = np.arange(8000)
    y = 0.5 * noise(8000) + (t >= 5000) * noise(17, 1)[t % 17]
    model = learnt(y[:5000])
    assert model.seasons == ()
    model.learn_many(y[5000:-17])
    assert model.seasons == (17,) and rms(model.forecast(17) - y[-17:]) < 0.7


def test_seasons_that_are_asked_for():
    frame = office(1500)[0]
    assert learnt(frame, seasons=("D", "W")).seasons == learnt(frame.to_numpy(), seasons=[24, 168]).seasons == (24, 168)
    assert learnt(frame, seasons=()).seasons == () and learnt(frame, seasons=dt.timedelta(hours=12)).seasons == (12,)
    assert learnt(frame.to_numpy(), seasons="D", freq="h").seasons == (24,)
    assert learnt(frame, seasons=(24,)).clone().seasons == (24,)
    for seasons in (1,), ("soon",), (2, 3, 4, 5):
        with pytest.raises(ValueError, match="season"):
            okf.Auto(seasons)


@pytest.mark.parametrize("start", ["2024-01-05", "2024-08-02"])
def test_seasons_follow_the_local_clock_through_its_changes(start):
    frame, truth = office(2200, "Europe/Berlin", start)
    change = np.flatnonzero(np.diff([time.utcoffset().seconds for time in frame.index]))[0]
    dist = (model := learnt(frame[: change - 10])).forecast_dist(72)
    assert dist.times == list(frame.index[change - 10 :][:72])
    assert np.abs(dist.mean[:, 0] - truth[change - 10 :][:72]).max() < 2
    assert np.abs(model.replay(frame[change - 10 :]).predicted["c0"] - truth[change - 10 :]).max() < 2.5


@pytest.mark.parametrize("jitter", [0, 600])
def test_rows_singly_or_at_once_with_gaps_in_time(jitter):
    frame = office(700, "America/New_York", "2024-02-20", 3)[0]
    frame = frame.set_axis(frame.index + pd.to_timedelta(np.round(jitter * noise(700).clip(-2, 2) / 2), "s"))
    frame = pd.DataFrame(blank(frame, 0.1), frame.index).iloc[np.random.default_rng(0).random(700) < 0.9]
    whole, one = okf.Auto(), okf.Auto()
    filled = whole.replay(frame).filled.to_numpy()
    for (time, row), expected in zip(frame.iterrows(), filled):
        one.learn_one(row.to_numpy(), t=time.to_pydatetime())
        close(one.nowcast(), expected)
    close(one.forecast_dist(30).interval(0.8), whole.forecast_dist(30).interval(0.8))
    assert "a step of 1h" in whole.summary() and 24 in whole.seasons


def test_wild_times_never_stop_it():
    seconds = np.r_[0, np.random.default_rng(0).exponential(60, 500).round().clip(1).cumsum()]
    seconds[300:] += 1e9
    model = okf.Auto()
    for second, y in zip(seconds, noise(501)):
        model.learn_one(y, t=dt.datetime(2000, 1, 1) + dt.timedelta(seconds=second))
    with pytest.warns(UserWarning, match="Nowcaster"):
        model.learn_one(0.0, t=dt.datetime(2000, 1, 1))
    assert np.abs(model.forecast(5)).max() < 1


def test_no_estimate_depends_on_a_later_row():
    frame = office(1500, channels=3)[0]
    frame = frame.mask(np.isnan(blank(frame, 0.1)))
    whole = okf.Auto().replay(frame)
    for stop in 3, 40, 900:
        changed = pd.concat([frame[:stop], frame[stop::2] * 3])
        part = okf.Auto().replay(changed)
        for mine, theirs in zip(
            (part.predicted, part.filled, *part.interval(0.9)), (whole.predicted, whole.filled, *whole.interval(0.9))
        ):
            np.testing.assert_array_equal(mine[:stop], theirs[:stop])


def test_another_channel_that_leads_or_moves_alike():
    lead = noise(3001)
    Y = np.c_[lead[1:], lead[:-1], lead[1:]] + 0.1 * noise((3000, 3), 1)
    holed = Y.copy()
    holed[1000::10, 2] = np.nan
    result = okf.Auto().replay(holed)
    assert rms((result.predicted - Y)[1000:, 1]) < 0.25 and rms((result.filled - Y)[1000::10, 2]) < 0.3


@pytest.mark.parametrize("every", [3, 6, 24])
def test_a_slow_channel(every):
    fast = lfilter([1], [1, -0.98], noise((6000, 3)), axis=0)
    for slow, limit in (noise(6000, 1).cumsum(), 1.1), (2 * fast[:, 0] + 0.3 * noise(6000, 2), 0.8):
        Y, rows = np.c_[np.where(np.arange(6000) % every, np.nan, slow), fast], np.arange(1200, 6000, every)
        assert rms((okf.Auto().replay(Y).predicted[:, 0] - slow)[rows]) < limit * rms(slow[rows] - slow[rows - every])


def test_inputs_known_ahead():
    x = np.c_[50 + 10 * noise(2024), noise(2024, 1) > 1]
    y = x @ [0.3, -4] + arma(2024, 2, [0.7]) * 0.2
    model = learnt(y[:2000], x[:2000])
    assert rms(model.forecast(24, x[2000:]) - y[2000:]) < 0.6
    assert "effect of 1" in model.summary()
    with pytest.raises(ValueError, match="input 0"):
        model.forecast(24)
    still = learnt(y[:300], {"promotion": np.zeros(300)})
    assert np.isinf(still.forecast_dist(2, {"promotion": [0, 1]}).std[:, 0]).tolist() == [False, True]


@pytest.mark.parametrize("walk", [False, True])
def test_a_trend_goes_on(walk):
    y = 0.5 * np.arange(1500) + (noise(1500).cumsum() * 0.3 if walk else noise(1500))
    forecast = np.array(learnt(y[:1000]).forecast(500))
    assert abs(forecast[23] - y[1023]) < 4 and abs(forecast[-1] - y[-1]) < 60


def test_a_spike_is_shrugged_off_and_a_shift_followed():
    frame, truth = office(2400)
    spiked, shifted = frame.copy(), frame.copy()
    spiked.iloc[1500] += 1000
    shifted.iloc[1500:] += 50
    assert rms((okf.Auto().replay(spiked).predicted["c0"] - truth)[1503:]) < 0.7
    errors = okf.Auto().replay(shifted).predicted["c0"] - truth - 50
    assert rms(errors[1530:]) < 2 and rms(errors[2000:]) < 1


def test_counts_are_never_negative_and_quantiles_never_cross():
    rate = 0.2 + 3 * (np.arange(3000) % 24 > 14)
    model = okf.Auto()
    assert model.replay(np.random.default_rng(0).poisson(rate)).interval(0.99)[0][2:].min() >= 0
    quantiles = model.forecast_dist(500).quantile([1e-4, 0.01, 0.05, 0.3, 0.5, 0.7, 0.95, 0.9999])
    assert quantiles.min() >= 0 and (np.diff(quantiles, axis=0) >= 0).all()
    assert rms(model.forecast(48) - rate[:48]) < 0.5 and model.sample(24, 100, seed=0).min() >= 0


@pytest.mark.parametrize("level", [0.5, 0.8, 0.9, 0.99])
def test_intervals_follow_volatility_and_skew(level):
    rng = np.random.default_rng(0)
    storm = np.arange(20_000) // 500 % 2 == 1
    y = (rng.exponential(1, 20_000) - 1) * np.where(storm, 5, 1)
    low, high = okf.Auto().replay(y).interval(level)
    for side in y < low, y > high:
        assert side[3000:].mean() == pytest.approx((1 - level) / 2, abs=0.015 if level < 0.99 else 0.005)
    assert np.median((high - low)[storm]) > 3 * np.median((high - low)[~storm])


def test_far_intervals_of_a_walk_and_of_noise():
    walk, white = learnt(noise(6000).cumsum()).forecast_dist(400), learnt(noise(6000)).forecast_dist(100_000)
    close(walk.std[[0, 24, 399], 0] / [1, 5, 20], 1, 0.2)
    assert white.std[:1000].max() < 2.5 and np.abs(white.mean).max() < 0.5


def test_the_first_rows_are_sensible():
    result = okf.Auto().replay([12.0, 20.0, 15.0, 18.0, 13.0, 17.0])
    assert result.predicted[1] == 12 and (np.abs(result.predicted[2:] - 16) <= 4.8).all()
    assert np.isinf(result.predicted_std[:2]).all() and np.isfinite(result.predicted_std[2:]).all()


def test_a_new_channel_and_a_new_input_keep_what_was_learnt():
    frame = office(1500, channels=2)[0]
    model = learnt(frame[["c0"]][:1400])
    before = model.forecast_dist(24).mean[:, 0]
    twin = copy.deepcopy(model)
    model.learn_one({"c1": None}, {"x": None})
    twin.learn_one(None)
    close(model.forecast_dist(23, np.zeros((23, 1))).mean[:, 0], before[1:])
    close(twin.forecast_dist(23).mean[:, 0], before[1:])


def test_paths_agree_with_the_forecast_and_hang_together():
    model = learnt((noise((3000, 2)) @ [[1, 0.9], [0, 0.4]]).cumsum(axis=0) - 1000)
    dist, paths = model.forecast_dist(12), model.sample(12, 20_000, seed=0)
    close((paths.mean(axis=0) - dist.mean) / dist.std, 0, 0.03)
    close(paths.std(axis=0) / dist.std, 1, 0.03)
    assert np.corrcoef(paths[:, 10, 0], paths[:, 11, 0])[0, 1] > 0.85 < np.corrcoef(paths[:, 0].T)[0, 1]
    assert dist.cov[0, 0, 1] / dist.std[0].prod() > 0.85


def test_ten_hourly_channels_save_small_and_do_not_grow(tmp_path):
    frame, model, sizes = office(12_000, channels=10)[0], okf.Auto(), []
    for part in frame[:4000], frame[4000:]:
        model.learn_many(part)
        okf.save(model, tmp_path / "m")
        sizes.append(((tmp_path / "m").stat().st_size, len(pickle.dumps(model))))
    assert sizes[1][0] < 450_000 and sizes[1][1] <= sizes[0][1] + 16
    np.testing.assert_array_equal(okf.load(tmp_path / "m").forecast_dist(48).std, model.forecast_dist(48).std)


def test_a_nowcaster_says_what_it_cannot_do():
    feed = okf.Nowcaster(okf.Auto())
    feed.learn_many({"a": noise(50)})
    feed.learn_one({"a": 3.0}, t=48)
    assert np.isfinite(feed.nowcast()["a"])
    with pytest.raises(TypeError, match="not a linear system"):
        feed.nowcast(45)


def test_the_scoreboard():
    board = scoreboard("score").board(okf.Auto)
    ratios = board[["next", "ahead", "band", "fill", "smooth"]]
    assert (ratios.loc["all"] < [0.705, 0.605, 0.63, 0.45, 0.47]).all() and (ratios < 1.02).all().all()
    assert (abs(board["cover"] - 0.9) < 0.02).all() and board["far"].between(0.85, 0.94).all()


@pytest.mark.compiled
def test_the_next_rows_covariance_of_returns_is_as_likely_as_a_weighted_one():
    returns = scoreboard("score").table("stocks").dropna().to_numpy()
    model, weighted, gains = okf.Auto(), np.cov(returns[:50].T), []
    for t, row in enumerate(returns):
        if t > 250:
            ours = model.forecast_dist(1).cov[0]
            gains.append(np.diff([-multivariate_normal.logpdf(row, cov=cov) for cov in (ours, weighted)]))
        model.learn_one(row)
        weighted = 0.97 * weighted + 0.03 * np.outer(row, row)
    assert np.mean(gains) > 0


@pytest.mark.compiled
def test_a_row_with_no_values_moves_no_forecast_far():
    """The channels' distances from their means must not pass for news of each other."""
    rng = np.random.default_rng(3)
    Y = rng.normal(size=(3000, 1)).cumsum(axis=0) + 0.3 * rng.normal(size=(3000, 5)).cumsum(axis=0)
    Y[50::50] = np.nan
    after = np.arange(1001, 3000, 50)
    assert rms(okf.Auto().replay(Y).predicted[after] - Y[after - 2]) < 0.35
