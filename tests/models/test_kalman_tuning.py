"""`adapt` and `robust`."""

import numpy as np
import pytest
from statsmodels.datasets import nile

import onlinekf as okf

from ..support import blank, close, scoreboard

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error")]


def walk(rows, step=1.0, noises=(2.0,), seed=0):
    rng = np.random.default_rng(seed)
    level = (step * rng.standard_normal(rows)).cumsum()
    return level, level[:, None] + np.asarray(noises) * rng.standard_normal((rows, np.shape(noises)[-1]))


def states(kf, rows):
    found = []
    for row in rows:
        kf.learn_one(row)
        found.append(kf.state[0])
    return np.array(found)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("told", [(1, 1), (1e4, 1e-4), (1e-4, 1e4), (1e4, 1e4), (1e-4, 1e-4)])
@pytest.mark.parametrize("robust", [False, True])
def test_the_noise_is_found_from_far_off_through_gaps(told, robust):
    kf = okf.KalmanFilter(okf.StateSpace.local_level(told[0], 4 * told[1]), adapt=True, robust=robust)
    kf.learn_many(blank(walk(6000)[1], 0.2))
    assert [kf.model.state_cov[0, 0], kf.model.obs_cov[0, 0]] == pytest.approx([1, 4], rel=0.25)
    assert kf.clone().model.state_cov[0, 0] == told[0]


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_one_of_two_sensors_degrades(robust, seed):
    noises = np.where(np.arange(6000)[:, None] < 3000, [1.0, 2.0], [1.0, 10.0])
    Y = walk(6000, 0.3, noises, seed)[1]
    kf = okf.KalmanFilter(okf.StateSpace(1, [[1], [1]], 1.0, 1.0), adapt=True, robust=robust)
    for part, variances in (Y[:3000], [1, 4]), (Y[3000:], [1, 100]):
        kf.learn_many(part)
        assert kf.model.obs_cov.diagonal() == pytest.approx(variances, rel=0.25)


def test_a_sensor_that_seldom_reports():
    Y = walk(20_000, 0.3, [1.0, 3.0])[1]
    Y[np.arange(20_000) % 50 > 0, 1] = np.nan
    kf = okf.KalmanFilter(okf.StateSpace(1, [[1], [1]], 1.0, [100, 1e-3]), adapt=True)
    kf.learn_many(Y)
    assert kf.model.obs_cov.diagonal() == pytest.approx([1, 9], rel=0.25)


def test_the_nile_gives_the_published_variances():
    kf, flow = okf.KalmanFilter(okf.StateSpace.local_level(1, 1), adapt=True), nile.load().data.volume.to_numpy()
    for lap in range(60):
        kf.learn_many(flow[::-1] if lap % 2 else flow)  # there and back, so that the joins are no jumps
    assert [kf.model.obs_cov[0, 0], kf.model.state_cov[0, 0]] == pytest.approx([15099, 1469.1], rel=0.25)


def test_zeros_and_correlations_stay_and_each_input_has_its_scale():
    rng = np.random.default_rng(0)
    Q, R = np.array([[1, 1.5, 0], [1.5, 9, 0], [0, 0, 0]]), np.array([[4, -1], [-1, 1]])
    Y = rng.multivariate_normal([0, 0], Q[:2, :2], 8000).cumsum(axis=0) + rng.multivariate_normal([0, 0], R, 8000)
    model = okf.StateSpace(np.eye(3), np.eye(2, 3), [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0]], [[1, -0.5], [-0.5, 1]])
    kf = okf.KalmanFilter(model, adapt=True)
    kf.learn_many(Y)
    assert kf.model.state_cov == pytest.approx(Q, rel=0.25) and kf.model.obs_cov == pytest.approx(R, rel=0.25)
    close(kf.model.state_cov[0, 1] / np.sqrt(kf.model.state_cov[0, 0] * kf.model.state_cov[1, 1]), 0.5)


@pytest.mark.parametrize("part", ["state", "obs"])
def test_one_side_alone_and_a_frozen_filter(part):
    kf = okf.KalmanFilter(okf.StateSpace.local_level(3, 3), adapt=part)
    kf.learn_many(walk(500)[1])
    learnt = kf.model.state_cov[0, 0], kf.model.obs_cov[0, 0]
    assert [variance == pytest.approx(3) for variance in learnt] == [part == "obs", part == "state"]
    kf.freeze()
    kf.learn_many(walk(500, 9)[1])
    assert (kf.model.state_cov[0, 0], kf.model.obs_cov[0, 0]) == learnt


@pytest.mark.parametrize("continuous", [False, True])
def test_uneven_steps(continuous):
    rng = np.random.default_rng(0)
    dt = rng.exponential(2, 8000)
    Y = (np.sqrt(dt)[:, None] * [0.5, 2] * rng.standard_normal((8000, 2))).cumsum(axis=0) + rng.normal(size=(8000, 2))
    make = okf.StateSpace.continuous if continuous else okf.StateSpace
    model = make(np.eye(2) * (not continuous), np.eye(2), 10.0, 0.1)
    whole, singly = okf.KalmanFilter(model, adapt=True), okf.KalmanFilter(model, adapt=True)
    whole.learn_many(Y[:200], dt=dt[:200])
    for row, step in zip(Y[:200], dt):
        singly.learn_one(row, dt=step)
    close(singly.state, whole.state)
    whole.learn_many(Y[200:], dt=dt[200:])
    assert whole.model.state_cov.diagonal() == pytest.approx([0.25, 4], rel=0.25)
    assert np.abs(whole.smooth(Y[:600], dt=dt[:600]).state - Y[:600]).max() < 4


def test_a_wild_reading_counts_for_little_in_its_own_channel():
    level, Y = walk(300, 0.3, [1.0, 1.0])
    wild, without = Y.copy(), Y.copy()
    wild[200, 0], without[200, 0] = 1e4, np.nan
    model = okf.StateSpace(1, [[1], [1]], 0.09, 1.0)
    found, expected = (states(okf.KalmanFilter(model, robust=True), rows) for rows in (wild, without))
    assert np.abs(found - expected).max() < 0.02
    assert rms(okf.KalmanFilter(model, robust=4).smooth(wild).state[:, 0] - level) < 0.4


def test_a_jump_and_a_wrong_variance_do_not_lock_it_out():
    level, Y = walk(1000, 0.3, [1.0])
    jump = 500.0 * (np.arange(1000) >= 500)
    kf = okf.KalmanFilter(okf.StateSpace.local_level(0.09, 1), robust=True)
    assert np.abs(states(kf, Y[:, 0] + jump) - level - jump)[540:].max() < 3
    kf = okf.KalmanFilter(okf.StateSpace.local_level(0.09e-4, 1e-4), robust=True)
    assert rms((states(kf, Y) - level)[100:]) < 0.65


def test_the_smoother_uses_the_noise_that_was_learnt():
    level, Y = walk(3000, 0.2)
    right = okf.KalmanFilter(okf.StateSpace.local_level(0.04, 4)).smooth(Y).state[:, 0]
    learnt = okf.KalmanFilter(okf.StateSpace.local_level(40, 0.01), adapt=True).smooth(Y).state[:, 0]
    assert rms(learnt - level) < 1.05 * rms(right - level)


def test_each_key_of_a_bank_has_its_own_noise():
    prototype = okf.KalmanFilter(okf.StateSpace.local_level(), adapt=True, robust=True)
    Y = np.c_[walk(400)[1], 10 * walk(400, seed=1)[1]]
    (bank := okf.Bank(prototype)).learn_many([0, 1] * 400, Y.ravel())
    for key in 0, 1:
        (alone := prototype.clone()).learn_many(Y[:, key])
        close(bank[key].model.obs_cov, alone.model.obs_cov)
        close(bank[key].forecast_dist(3).cov, alone.forecast_dist(3).cov)


def test_bad_options():
    for options in {"adapt": "both"}, {"robust": -1}, {"adapt": "obs"}:
        with pytest.raises(ValueError, match=next(iter(options))):
            okf.KalmanFilter(okf.StateSpace.local_level(1, 0), **options)


def test_the_scoreboard():
    board = scoreboard("score_tracks").board(lambda model: okf.KalmanFilter(model, adapt=True, robust=True))
    assert 0.86 < board.pop("cover") < 0.94 and board.pop("sensor degrades") < 1.12
    assert board.pop("target speeds up") < 1.06 and max(board.values()) < 1.04
