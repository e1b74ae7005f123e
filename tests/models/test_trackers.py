"""The unscented and the switching filter, against filterpy and the linear filter."""

import pickle

import numpy as np
import pytest
from filterpy import kalman as peer

import onlinekf as okf

from ..support import blank, close

pytestmark = [pytest.mark.compiled, pytest.mark.filterwarnings("error::UserWarning")]
START = np.array([-50.0, 12.0, 0.2, -1.0])


def move(state, dt):
    x, y, east, north = state
    return np.array([x + dt * east, y + dt * north, east + 0.01 * dt * np.sin(y), north])


def radar(state):
    return np.array([np.hypot(state[0], state[1]), np.arctan2(state[1], state[0])])


def glide(state, dt):
    return (state[0] + dt * state[1], state[1])


def both(state):
    return [state[0], state[0] + state[1]]


def track(rows=40):
    """It crosses the bearing of pi."""
    rng, state, found = np.random.default_rng(0), START, []
    for _ in range(rows):
        found.append(radar(state) + rng.normal(0, [0.5, 0.01]))
        state = move(state, 1.0)
    return np.array(found)


def unscented(**options):
    return okf.UnscentedFilter(move, radar, 0.01, [0.25, 1e-4], START, 1.0, angles=[1], **options)


def wrapped(difference):
    return np.array([difference[0], (difference[1] + np.pi) % (2 * np.pi) - np.pi])


@pytest.mark.parametrize("rule", [{"alpha": 1, "beta": 2, "kappa": 0}, {"alpha": 0.1, "beta": 2, "kappa": -1}])
def test_the_unscented_filter_and_smoother_are_filterpys(rule):
    points, ours = peer.MerweScaledSigmaPoints(4, **rule), unscented(**rule)
    theirs = peer.UnscentedKalmanFilter(4, 2, 1.0, radar, move, points, residual_z=lambda a, b: wrapped(a - b))
    theirs.z_mean = lambda sigmas, weights: sigmas[0] + weights @ [wrapped(sigma - sigmas[0]) for sigma in sigmas]
    theirs.x, theirs.Q, theirs.R, kept = START.copy(), 0.01 * np.eye(4), np.diag([0.25, 1e-4]), []
    for t, row in enumerate(track()):
        if t:
            theirs.predict()
        theirs.sigmas_f = points.sigma_points(theirs.x, theirs.P)  # as later versions of it do
        theirs.update(row)
        ours.learn_one(row)
        close(ours.state, theirs.x, 1e-8)
        close(ours.state_cov, theirs.P, 1e-8)
        kept.append((theirs.x.copy(), theirs.P.copy()))
    means, covs, _ = theirs.rts_smoother(*map(np.array, zip(*kept)))
    smoothed = ours.smooth(track())
    close(smoothed.state, means, 1e-7)
    close(smoothed.state_cov, covs, 1e-7)


LINEAR = okf.StateSpace([[1, 1], [0, 1]], [[1, 0], [1, 1]], [0.3, 0.1], [[1, 0.2], [0.2, 2]], mean0=[1, 0], cov0=4.0)
TWINS = {
    "unscented": lambda: okf.UnscentedFilter(glide, both, [0.3, 0.1], LINEAR.obs_cov, [1, 0], 4.0),
    "switching": lambda: okf.SwitchingFilter([LINEAR, LINEAR]),
}


@pytest.mark.parametrize("name", TWINS)
def test_on_a_linear_model_each_is_the_linear_filter(name):
    Y = blank(np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0), 0.3)
    ours, linear = TWINS[name](), okf.KalmanFilter(LINEAR)
    for part in "predicted", "predicted_std", "filled", "loglik":
        close(getattr(ours.clone().replay(Y), part), getattr(linear.clone().replay(Y), part))
    for part in "state", "state_cov", "filled", "filled_std":
        close(getattr(ours.smooth(Y), part), getattr(linear.smooth(Y), part))
    for kf in ours, linear:
        kf.learn_many(Y)
        kf.predict()
        kf.correct([np.nan, 3.0], obs_cov=0.5)
        kf.correct([2.0, np.nan], obs_cov=0.5)
    for part in "state", "state_cov", "predicted_state", "predicted_cov", "innovation":
        close(getattr(ours, part), getattr(linear, part))
    close(ours.forecast_dist(4).cov, linear.forecast_dist(4).cov)
    close(ours.sample(2, 4000, seed=0).std(axis=0) / linear.forecast_dist(2).std, 1, 0.05)


@pytest.mark.parametrize("name", TWINS)
def test_they_work_in_the_wrappers(name):
    Y = np.random.default_rng(0).normal(size=(300, 2))
    (bank := okf.Bank(TWINS[name]())).learn_many(["a", "b"] * 150, Y)
    (alone := TWINS[name]()).learn_many(Y[1::2])
    close(bank["b"].state, alone.state)
    close(okf.backtest(TWINS[name](), Y, 3).rmse, okf.backtest(okf.KalmanFilter(LINEAR), Y, 3).rmse)
    Y[250, 0] = 60
    assert [alarm.kind for alarm in okf.Monitor(TWINS[name]()).replay(Y).alarms] == ["spike"]


def test_dt_comes_from_times():
    Y, seconds = track(20), np.arange(20.0) ** 1.2
    timed, stepped = unscented(), unscented()
    timed.learn_many(Y, t=seconds)
    for row, dt in zip(Y, np.diff(seconds, prepend=0)):
        stepped.learn_one(row, dt=dt)
    close(timed.state, stepped.state)


def test_a_function_that_numba_cannot_compile_is_said_so_once():
    table = {"gain": 1.0}

    def looked_up(state):
        return table["gain"] * radar(state)

    with pytest.warns(UserWarning, match="cannot compile measure"):
        slow = okf.UnscentedFilter(move, looked_up, 0.01, [0.25, 1e-4], START, 1.0, angles=[1])
    close(slow.clone().replay(track()).predicted, unscented().replay(track()).predicted)


def gives_nan(state):
    return np.sqrt(state)


def changes_shape(state):
    return np.zeros(1 if state[0] > 0 else 2) + state[0]


def raises(state):
    if state[0] < 0:
        raise ArithmeticError("below zero")
    return state


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("measure, cause", [(gives_nan, "NaN"), (changes_shape, "shape"), (raises, "below zero")])
def test_a_bad_function_is_named_and_changes_nothing(measure, cause):
    ukf = okf.UnscentedFilter(lambda state, dt: state - dt, measure, 1e-6, 100.0, [5.5], 1e-4)
    ukf.learn_one(2.0)
    bank = okf.Bank(ukf)
    bank.learn_many(["a"], [2.0])
    before = ukf.state, bank["a"].state
    for call in lambda: ukf.learn_many([2.0] * 9), lambda: ukf.learn_one(2.0, dt=9):
        with pytest.raises(okf.InputError, match=f"measure .*{cause}"):
            call()
    with pytest.raises(ValueError, match="measure"):
        bank.learn_many(["a", "c"] + ["b"] * 9, [2.0] * 11)
    close((ukf.state, bank["a"].state), before, 0)
    assert bank.keys() == ["a"]


def test_no_code_is_saved(tmp_path):
    (ukf := unscented()).learn_many(track())
    okf.save(ukf, tmp_path / "ukf")
    with pytest.raises(okf.CheckpointError, match="move=move"):
        okf.load(tmp_path / "ukf")
    for twin in okf.load(tmp_path / "ukf", move=move, measure=radar), pickle.loads(pickle.dumps(ukf)):
        close(twin.forecast_dist(3).cov, ukf.forecast_dist(3).cov, 0)


def test_the_switching_filter_is_filterpys():
    switch, theirs = np.array([[0.9, 0.1], [0.3, 0.7]]), []
    models = [okf.StateSpace([[1, 1], [0, d]], [[1, 0]], q, 1.0, cov0=2.0) for d, q in ((1, 0.01), (0.7, 2.0))]
    for model in models:
        theirs.append(kf := peer.KalmanFilter(2, 1))
        kf.F, kf.H, kf.Q, kf.P, kf.x = model.transition, model.observation, model.state_cov, model.cov0, np.zeros(2)
    imm, ours = peer.IMMEstimator(theirs, [0.5, 0.5], switch), okf.SwitchingFilter(models, switch)
    imm.cbar = imm.mu.copy()  # the first row has no switch before it
    for t, y in enumerate(np.random.default_rng(0).standard_t(2, 80).cumsum()):
        if t:
            imm.predict()
        imm.update(y)
        ours.learn_one(y)
        close(ours.state, imm.x, 1e-9)
        close(ours.state_cov, imm.P, 1e-9)
        close(ours.probabilities, imm.mu, 1e-9)


def test_a_manoeuvre_from_a_diffuse_start_with_uneven_steps():
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.5, 1.5, 900)
    turning = np.arange(900) // 100 % 3 == 2
    position = ((turning * rng.normal(size=900) * np.sqrt(dt)).cumsum() * dt).cumsum() + 1e4
    Y, models = position + rng.normal(size=900), [okf.StateSpace.constant_velocity(q) for q in (1e-6, 1.0)]
    filters = okf.SwitchingFilter(models), *map(okf.KalmanFilter, models)
    errors = [np.std((kf.clone().replay(Y, dt=dt).predicted - position)[5:]) for kf in filters]
    assert errors[0] < 0.85 * min(errors[1:])
    errors = [np.std(kf.smooth(Y, dt=dt).state[:, 0] - position) for kf in filters]
    assert errors[0] < 0.9 * min(errors[1:])


def test_models_that_do_not_go_together():
    with pytest.raises(ValueError, match="same number of states"):
        okf.SwitchingFilter([okf.StateSpace.local_level(), okf.StateSpace.local_trend()])
    with pytest.raises(ValueError, match="sum to 1"):
        okf.SwitchingFilter([LINEAR, LINEAR], [[0.5, 0.4], [0.5, 0.5]])
