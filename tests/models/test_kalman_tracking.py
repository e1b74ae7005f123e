"""Continuous time, matrices that vary by row, and use as an extended filter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.linalg import expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import onlinekf as okf

from ..support import blank, close, draw, random_model

DRIFT, DENSITY = np.array([[0.0, 1.0], [-4.0, -0.5]]), np.array([[0.2, 0.1], [0.1, 1.0]])


def oscillator(drift=DRIFT):
    return okf.StateSpace.continuous(drift, [[1, 0]], DENSITY, 0.5, mean0=[1, -1], cov0=1.0)


@pytest.mark.parametrize("drift", [DRIFT, np.array([[-1e5, 1.0], [0.0, -1e-3]])], ids=["mild", "stiff"])
@pytest.mark.parametrize("dt", [0.0, 1e-6, 0.37, 1.0, 2.0, 500.0])
def test_any_step_is_the_matrix_exponential(drift, dt):
    kf, A, steady = okf.KalmanFilter(oscillator(drift)), expm(drift * dt), solve_continuous_lyapunov(drift, -DENSITY)
    kf.learn_one(None)
    kf.learn_one(None, dt=dt)
    close(kf.state, A @ [1, -1], 1e-8)
    close(kf.state_cov, A @ A.T + steady - A @ steady @ A.T, 1e-7)


@pytest.mark.parametrize("model", [oscillator(), okf.StateSpace.constant_velocity(cov0=4.0)])
def test_dt_by_every_route(model):
    rng = np.random.default_rng(0)
    y, dt = blank(rng.normal(size=50), 0.2), rng.integers(1, 3000, 50) / 1000
    single, timed, bank = okf.KalmanFilter(model), okf.KalmanFilter(model), okf.Bank(okf.KalmanFilter(model))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(1000 * dt.cumsum()), "ms")
    for value, step, time in zip(y, dt, times):
        single.predict(dt=step / 2) if single.loglik else None
        single.learn_one(value, dt=step / 2 if single.loglik else step)
        timed.learn_one(value, t=time)
    (whole := okf.KalmanFilter(model)).replay(y, dt=dt)
    (dated := okf.KalmanFilter(model)).learn_many(y, t=times)
    bank.learn_many(["a", "b"] * 50, np.repeat(y, 2), dt=np.repeat(dt, 2))
    for other in single, timed, dated, bank["b"]:
        close(other.state, whole.state)
        close(other.state_cov, whole.state_cov)
    close(whole.smooth(y, dt=dt).state[-1], whole.state)


def test_a_fit_with_uneven_steps():
    rng = np.random.default_rng(0)
    dt = rng.exponential(2.0, 3000)
    y = rng.normal(0, np.sqrt(3 * dt)).cumsum() + rng.normal(0, 2, 3000)
    kf = okf.KalmanFilter(okf.StateSpace.continuous(0.0, 1.0, 0.1, 30.0)).fit(y, dt=dt)
    close([kf.model.state_cov[0, 0] / 3, kf.model.obs_cov[0, 0] / 4], 1.0, 0.08)


def test_matrices_by_row_agree_with_statsmodels():
    rng, model = np.random.default_rng(0), random_model(3, 2)
    Y, C, R = blank(draw(model, 60), 0.2), rng.normal(size=(60, 2, 3)), rng.uniform(0.1, 5, (60, 2))
    peer = KalmanSmoother(2, 3)
    peer.bind(Y)
    peer["design"], peer["obs_cov"] = C.transpose(1, 2, 0), np.eye(2)[:, :, None] * R.T
    peer["transition"], peer["selection"], peer["state_cov"] = model.transition, np.eye(3), model.state_cov
    peer.initialize_known(model.mean0.copy(), model.cov0.copy())
    expected, kf, single = peer.smooth(), okf.KalmanFilter(model), okf.KalmanFilter(model)
    smoothed, replay = kf.smooth(Y, observation=C, obs_cov=R), kf.replay(Y, observation=C, obs_cov=R)
    for y, sight, noise in zip(Y, C, R):
        single.learn_one(y, observation=sight, obs_cov=np.diag(noise))
    close([replay.loglik, single.loglik], expected.llf)
    close(smoothed.state, expected.smoothed_state.T)
    close(smoothed.state_cov, expected.smoothed_state_cov.transpose(2, 0, 1))


def test_a_fit_of_drifting_coefficients():
    rng = np.random.default_rng(0)
    C, R = rng.normal(size=(3000, 1, 1)), rng.uniform(0.5, 2, 3000)
    y = C.ravel() * rng.normal(0, 0.3, 3000).cumsum() + rng.normal(0, np.sqrt(R))
    kf = okf.KalmanFilter(okf.StateSpace(1, 1, 5.0, 1.0)).fit(y, observation=C, obs_cov=R)
    assert 0.075 < kf.model.state_cov[0, 0] < 0.105


def test_range_and_bearing_agree_with_filterpy():
    def see(x):
        return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])

    def jacobian(x):
        return np.array([[x[0], x[1], 0, 0] / see(x)[0], [-x[1], x[0], 0, 0] / see(x)[0] ** 2])

    def wrapped(z, expected):
        return np.array([z[0] - expected[0], (z[1] - expected[1] + np.pi) % (2 * np.pi) - np.pi])

    rng, start = np.random.default_rng(0), np.array([-50.0, 20, 0, -1])
    model = okf.StateSpace.constant_velocity(0.01, [1.0, 1e-4], 2, mean0=start, cov0=4.0)
    kf, peer = okf.KalmanFilter(model), ExtendedKalmanFilter(4, 2)
    peer.x, peer.P, peer.F, peer.R = start.copy(), 4 * np.eye(4), model.transition, model.obs_cov
    peer.Q = model.noise_input @ model.state_cov @ model.noise_input.T
    for t in range(40):  # it crosses the bearing of 180 degrees
        z = see([-50, 20 - t]) + rng.normal(0, [1, 0.01])
        kf.predict()
        kf.correct(z, jacobian(kf.state), expected=see(kf.state), residual=wrapped)
        peer.predict() if t else None
        peer.update(z, jacobian, see, residual=wrapped)
        close(kf.state, peer.x, 1e-8)
    close(kf.state_cov, peer.P, 1e-8)
    before, moved = kf.state_cov, np.sin(kf.state)
    kf.predict(state=moved, transition=0.5 * np.eye(4))
    close(kf.state, moved)
    close(kf.state_cov, before / 4 + peer.Q)


@pytest.mark.parametrize(
    "name, value",
    [
        ("dt", -1.0), ("dt", np.nan), ("dt", np.inf), ("dt", "soon"), ("obs_cov", -np.eye(2)), ("obs_cov", np.eye(3)),
        ("obs_cov", np.array([[1.0, 2], [2, 1]])), ("obs_cov", np.full((2, 2), np.nan)), ("obs_cov", -1.0),
        ("transition", np.eye(3)), ("transition", np.full((4, 4), np.inf)), ("state_cov", -np.eye(4)),
        ("observation", np.full((2, 4), np.nan)), ("expected", np.zeros(3)),
    ],
)  # fmt: skip
def test_a_bad_order_is_named_and_changes_nothing(name, value):
    kf = okf.KalmanFilter(okf.StateSpace.constant_velocity(dims=2))
    for _ in range(3):
        kf.learn_one(np.ones(2), dt=0.5)
    before = pickle.dumps(kf)
    with pytest.raises((ValueError, TypeError), match=name):
        kf.learn_one(np.ones(2), **{name: value})
    assert pickle.dumps(kf) == before
