"""How `Auto` fills gaps, from the past and from both sides."""

import numpy as np
import pandas as pd
import pytest

import onlinekf as okf

from ..support import close, draw
from .test_auto import noise, office, rms

pytestmark = pytest.mark.compiled


def holes(shape, longest=24, seed=0):
    rng, hidden = np.random.default_rng(seed), np.zeros(shape, bool)
    for channel in hidden.T:
        for start in rng.integers(shape[0] // 4, shape[0] - longest - 1, shape[0] // (8 * longest)):
            channel[start : start + rng.integers(1, longest + 1)] = True
    return hidden


def test_smoothing_uses_the_season_and_both_sides():
    frame, truth = office(2000)
    holed = frame.copy()
    holed.iloc[[*range(5, 9), *range(1000, 1020)]] = np.nan
    model = okf.Auto()
    result, gaps = model.smooth(holed), holed["c0"].isna()
    assert rms((result.filled["c0"] - truth)[1000:1020]) < 0.6 and model.names == ()
    assert result.filled[~gaps].equals(frame[~gaps]) and ((result.filled_std["c0"] > 0) == gaps).all()
    walk = noise(3000).cumsum()
    holed = np.where(np.arange(3000) % 50 > 40, np.nan, walk)
    assert rms(okf.Auto().smooth(holed).filled - walk) < 1.1 * rms(pd.Series(holed).interpolate() - walk)


@pytest.mark.parametrize("kind", ["drift", "curve"])
def test_smoothing_a_trend_is_about_as_good_as_a_straight_line(kind):
    truth = (noise(2000) + 3).cumsum() if kind == "drift" else noise(2000).cumsum().cumsum()
    gaps = np.arange(2000) % 53 > 44
    result = okf.Auto().smooth(holed := pd.Series(truth).mask(gaps))
    assert rms(result.filled - truth) < 1.1 * rms(holed.interpolate() - truth)
    assert 0.4 < rms((result.filled - truth)[gaps] / result.filled_std[gaps]) < 1.5


def test_no_straight_line_crosses_a_gap_of_whole_seasons():
    truth = 10 * np.sin(np.arange(2000) * np.pi / 8) + 0.1 * noise(2000)
    holed = truth.copy()
    holed[1001:1064] = np.nan
    assert np.abs(okf.Auto().smooth(holed).filled - truth).max() < 1


UNFORESEEABLE = {
    "walk": lambda rng, shape: rng.normal(size=shape).cumsum(axis=0),
    "wild walk": lambda rng, shape: rng.standard_t(2.5, shape).cumsum(axis=0),
    "switch": lambda rng, shape: 10 * (np.cumsum(rng.random(shape) < 1 / 60, axis=0) % 2) + rng.normal(0, 0.1, shape),
    "steps": lambda rng, shape: (rng.normal(size=shape) * (rng.random(shape) < 0.02)).cumsum(axis=0),
}


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", UNFORESEEABLE)
def test_fills_are_no_worse_than_their_plain_baselines(kind, seed, channels):
    truth = pd.DataFrame(UNFORESEEABLE[kind](np.random.default_rng(seed), (6000, channels)))
    holed = truth.mask(holes(truth.shape, seed=seed))
    for ours, plain in (okf.Auto().replay(holed), holed.ffill()), (okf.Auto().smooth(holed), holed.interpolate()):
        assert rms((ours.filled - truth).to_numpy()) < 1.02 * rms((plain - truth).to_numpy())


def test_smoothing_comes_near_the_exact_smoother_of_the_true_model():
    transition = [[0.95, 0.0, 0.0], [0.6, 0.5, 0.0], [0.0, -0.5, 0.7]]
    model = okf.StateSpace(transition, np.eye(3), 0.3 * np.eye(3) + 0.7, 0.0, cov0=1.0)
    truth = draw(model, 6000)
    hidden = holes(truth.shape, 8)
    holed = np.where(hidden, np.nan, truth)
    ours, exact = okf.Auto().smooth(holed), okf.KalmanFilter(model).smooth(holed)
    assert rms(ours.filled - truth) < 1.04 * rms(exact.filled - truth)
    assert 0.86 < np.mean(np.abs(ours.filled - truth)[hidden] < 1.645 * ours.filled_std[hidden]) < 0.94


def test_a_channel_finds_its_partner_among_many():
    walks = noise((1500, 15)).cumsum(axis=0)
    truth = pd.DataFrame(np.c_[walks, walks + 0.05 * noise((1500, 15), 1).cumsum(axis=0)])
    holed = truth.mask(holes(truth.shape, 8) & (np.arange(30) < 15))
    assert rms((okf.Auto().smooth(holed).filled - truth).to_numpy()) < 0.2 * rms(
        (holed.interpolate() - truth).to_numpy()
    )


def test_a_slow_channel_is_smoothed_by_a_quick_one():
    truth = noise(3000).cumsum()
    holed = pd.DataFrame({"quick": truth + 0.1 * noise(3000, 1), "slow": np.where(np.arange(3000) % 6, np.nan, truth)})
    assert rms(okf.Auto().smooth(holed).filled["slow"] - truth) < 0.5 * rms(holed["slow"].interpolate() - truth)


def test_a_move_over_a_holiday_reaches_the_channel_that_is_still_out():
    truth = noise((4000, 1)).cumsum(axis=0) + 0.05 * noise((4000, 3), 1).cumsum(axis=0)
    holed = np.where(holes(truth.shape, 20) & [True, False, False], np.nan, truth)
    holed[10::10] = np.nan
    scored = np.isnan(holed[:, 0]) & ~np.isnan(holed[:, 1])
    assert rms((okf.Auto().replay(holed).filled - truth)[scored, 0]) < 0.4


@pytest.mark.parametrize("unit, origin", [(1e-100, 0.0), (1e100, 0.0), (1.0, -1e6)])
def test_smoothing_needs_no_scaling(unit, origin):
    truth = (noise((600, 2)) @ [[1, 0.9], [0, 0.4]]).cumsum(axis=0) - 1000
    holed = np.where(holes(truth.shape, 6), np.nan, truth)
    plain, scaled = okf.Auto().smooth(holed), okf.Auto().smooth(holed * [unit, 1] + [origin, 0])
    close((scaled.filled - [origin, 0]) / [unit, 1], plain.filled, 1e-4)
    close(scaled.filled_std / [unit, 1], plain.filled_std, 1e-2)


@pytest.mark.parametrize("rows", [3, 13, 14, 40, 400])
def test_idle_and_repeated_channels_smooth_quietly(rows):
    walk = noise(rows).cumsum()
    table = np.c_[walk, walk, np.full(rows, 7.0), np.zeros(rows), np.full(rows, np.nan)]
    table[1::5, :4] = table[2::7, 0] = np.nan
    result = okf.Auto().smooth(table)
    assert np.isfinite(result.filled[:, :4]).all() and not np.isnan(result.filled_std).any()
    close(result.filled[:, 2:4], np.tile([7.0, 0.0], (rows, 1)))
    assert np.isinf(result.filled_std[:, 4]).all()


def test_holes_in_a_shop_that_closes_are_filled_by_its_day():
    times = pd.date_range("2024-01-01", periods=24 * 140, freq="h")
    times = times[(times.day_of_week < 6) & (times.hour >= 8) & (times.hour < 20)]
    truth = pd.Series(50 + 20 * np.sin(times.hour.to_numpy()) + noise(len(times)), times)
    hidden = holes((len(times), 1), 4)[:, 0]
    result = okf.Auto().smooth(truth.mask(hidden))
    errors = (result.filled - truth)[hidden]
    assert rms(errors) < 1.3 and 0.8 < np.mean(errors.abs() < 1.645 * result.filled_std[hidden]) < 0.97
