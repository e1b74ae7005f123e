import pickle
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tsa.statespace.tests import results as kfas
from statsmodels.tsa.statespace.tests import test_exact_diffuse_filtering as peers
from statsmodels.tsa.statespace.tests.results import results_varmax

import onlinekf as okf
from onlinekf import KalmanFilter, StateSpace

from .. import naive
from ..support import PHI, SIGMA, THETA, blank, close, draw, random_model

RESULTS = Path(kfas.__file__).parent
compiled = pytest.mark.compiled


def variant(seed):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 11)), int(rng.integers(1, 6))
    if seed >= 24:  # this size has a step of its own
        n, m = 2, 1
    options = {"control": rng.standard_normal((n, 2)), "state_intercept": 1.0, "obs_intercept": np.arange(m)}
    if seed % 3 == 1:  # singular state noise and start
        options |= {"noise_input": rng.standard_normal((n, 1)), "state_cov": 2.0, "cov0": np.ones((n, n))}
    if seed % 3 == 2 and m <= n:
        options["obs_cov"] = np.ones((m, m)) * (seed % 2)
    model = random_model(n, m, seed, **options)
    return model, blank(draw(model, 12, seed), 0.3, seed), rng.standard_normal((12, 2))


@pytest.mark.parametrize("form", ["dense", "hessenberg"])
@pytest.mark.parametrize("seed", range(33))
def test_equals_one_joint_gaussian_solve(seed, form):
    model, Y, X = variant(seed)
    kf = KalmanFilter(model, form=form)
    means, covs, filled, loglik = naive.joint(model, Y, X)
    smoothed = kf.smooth(Y, X)
    close(smoothed.state, means)
    close(smoothed.state_cov, covs)
    close(smoothed.filled, filled)
    for t in range(len(Y)):
        kf.learn_one(Y[t], X[t])
        means, covs, filled, _ = naive.joint(model, Y[: t + 1], X[: t + 1])
        close(kf.state, means[-1])
        close(kf.state_cov, covs[-1])
        close(kf.nowcast(), filled[-1])
    close(kf.loglik, loglik)
    means, covs, filled, _ = naive.joint(model, np.r_[Y, Y[:3] * np.nan], np.r_[X, X[:3]])
    ahead, C = kf.forecast_dist(3, X[:3]), model.observation
    close(ahead.mean, filled[-3:])
    close(ahead.cov, C @ covs[-3:] @ C.T + model.obs_cov)


def test_smoothing_a_noise_free_varma_stays_accurate():
    model = StateSpace.varma([PHI], [THETA], SIGMA)
    known = StateSpace.varma([PHI], [THETA], SIGMA, cov0=KalmanFilter(model).predicted_cov)
    Y = draw(model, 90)
    close(KalmanFilter(model).smooth(Y).state, naive.joint(known, Y)[0], 1e-11)


def diffuse_cases():
    endog = np.log(peers.macrodata[["realgdp", "realcons"]]).iloc[:21].diff().iloc[1:] * 400
    endog.iloc[0:5, 0] = endog.iloc[8:12, :] = np.nan
    return {
        "local_level": peers.model_local_level()[1],
        "local_linear_trend": peers.model_local_linear_trend()[1],
        "local_linear_trend_missing": peers.model_local_linear_trend(np.r_[10.2394, np.nan, 6.123123, [1] * 7])[1],
        "common_level": peers.model_common_level(),
        "common_level_restricted": peers.model_common_level(restricted=True),
        "var1": peers.model_var1()[1],
        "var1_mixed": peers.model_var1()[1],
        "var1_missing": peers.model_var1(endog)[1],
        "var1_measurement_error": peers.model_var1(measurement_error=True)[1],
        "dfm": peers.model_dfm()[1],
    }


@pytest.mark.parametrize("form", ["dense", "hessenberg"])
@pytest.mark.parametrize(("name", "ssm"), diffuse_cases().items())
def test_exact_diffuse_start_equals_kfas(name, ssm, form):
    start = {"cov0": [0, 3.5714285714285716], "diffuse": [0]} if name == "var1_mixed" else {}
    model = StateSpace(*(ssm[key] for key in ("transition", "design", "state_cov", "obs_cov", "selection")), **start)
    expected, Y = pd.read_csv(RESULTS / f"results_exact_initial_{name}_R.csv").iloc[: ssm.nobs], ssm.endog.T
    kf = KalmanFilter(model, form=form)
    smoothed = kf.smooth(Y)
    # In these three cases the shipped results are off in the diffuse rows, where statsmodels is the judge.
    first = 2 if name in ("common_level_restricted", "var1_mixed", "dfm") else 0
    close(smoothed.state[first:], expected.filter(regex=r"^alphahat_")[first:], 1e-8)
    if not start:
        close(smoothed.state, ssm.smooth().smoothed_state.T, 1e-8)
    total = expected["sumV"] if "sumV" in expected else expected.filter(regex=r"^V_").sum(axis=1)
    close(smoothed.state_cov.sum(axis=(1, 2))[first:], total[first:], 1e-7)
    kf.learn_many(Y)
    close(kf.state, expected.filter(regex=r"^att_").iloc[-1], 1e-8)
    # KFAS leaves out the constant of each value that is spent on the diffuse start.
    close(kf.loglik + len(model.diffuse) * np.log(2 * np.pi) / 2, expected["llf"][0], 1e-8)


def test_gaps_and_smoothing_equal_kfas():
    Y = np.diff(sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]], axis=0)
    Y[:50, 0] = Y[19:70, 1] = Y[39:90, 2] = Y[119:130, 0] = Y[119:130, 2] = np.nan
    expected = pd.read_csv(RESULTS / "results_smoothing_R.csv")
    kf = KalmanFilter(StateSpace(np.eye(3), np.eye(3), 1, 1, cov0=1e6))
    smoothed = kf.smooth(Y)
    close(smoothed.state, expected.filter(regex="^alphahat"), 1e-7)
    close(np.linalg.det(smoothed.state_cov), expected["detV"], 1e-6)
    close(kf.replay(Y).predicted, expected[["m1", "m2", "m3"]], 1e-7)
    close(kf.loglik, -205310.9767)


def test_what_is_never_resolved_stays_infinite():
    kf = KalmanFilter(StateSpace(np.eye(2), np.eye(2), 1, 1))
    Y = np.array([[1, np.nan], [2, np.nan]])
    assert np.isinf(kf.smooth(Y).state_cov[:, 1, 1]).all() and np.isfinite(kf.smooth(Y).state_cov[:, 0, 0]).all()
    kf.learn_many(Y)
    assert np.isinf(np.diag(kf.state_cov)).tolist() == np.isinf(kf.forecast_dist(2).std[1]).tolist() == [False, True]


def test_lutkepohl_likelihood():
    Y = np.diff(np.log(results_varmax.lutkepohl_data), axis=0)[:75]
    params, root = np.array(results_varmax.lutkepohl_var1["params"]), np.zeros((3, 3))
    root[np.tril_indices(3)] = params[9:]
    loglik = KalmanFilter(StateSpace.varma(params[:9].reshape(1, 3, 3), None, root @ root.T)).replay(Y).loglik
    assert loglik == pytest.approx(results_varmax.lutkepohl_var1["loglike"], rel=1e-7)


@compiled
@pytest.mark.parametrize("guess", [(1, 1), (1e-3, 1e9), (1e8, 1e-2)])
def test_nile(guess):
    model = KalmanFilter(StateSpace.local_level(*guess)).fit(sm.datasets.nile.load_pandas().data["volume"]).model
    np.testing.assert_allclose([model.state_cov[0, 0], model.obs_cov[0, 0]], [1469.1, 15099], rtol=1e-3)


@compiled
@pytest.mark.parametrize(
    ("truth", "guess"),
    [
        (StateSpace.local_level(1, 4), StateSpace.local_level(100, 0.001)),
        (StateSpace.constant_velocity(0.5, [4, 1], 2), StateSpace.constant_velocity(dims=2)),
        (
            StateSpace.local_trend(1, 0.1, 4) + StateSpace.seasonal(4, 0.5),
            StateSpace.local_trend() + StateSpace.seasonal(4),
        ),
        (StateSpace.varma([PHI], None, SIGMA), StateSpace.varma([PHI], None, [[1, 0.1], [0.1, 1]])),
    ],
)
def test_fit_recovers_the_noise(truth, guess):
    Y = blank(draw(truth, 20_000), 0.1)
    kf = KalmanFilter(guess).fit(Y)
    np.testing.assert_allclose(kf.model.state_cov, truth.state_cov, rtol=0.2)
    np.testing.assert_allclose(kf.model.obs_cov, truth.obs_cov, rtol=0.2)
    assert kf.loglik >= KalmanFilter(truth).replay(Y).loglik


def parallel_sensors(delta, prior=1.0, noise=None):
    """The model, and its covariance after one row in 50-digit arithmetic."""
    C, noise = np.array([[1, 1, 1], [1, 1, 1 + delta]]), noise or delta**2
    with mpmath.workdps(50):
        H = mpmath.matrix(C.tolist())
        exact = np.array(((mpmath.eye(3) / prior + H.T * H / noise) ** -1).tolist(), float)
    return StateSpace(np.eye(3), C, 0, noise, cov0=prior), exact


@pytest.mark.parametrize("delta", 10.0 ** -np.arange(2, 13))
def test_nearly_parallel_sensors(delta):
    model, exact = parallel_sensors(delta)
    kf = KalmanFilter(model)
    kf.learn_one([0, 0])
    assert np.abs(kf.state_cov - exact).max() <= 100 * np.finfo(float).eps / delta
    assert np.linalg.eigvalsh(kf.state_cov).min() > -1e-15


def test_extreme_scales():
    C = np.array([[1, 1], [1, 1.001]])
    kf = KalmanFilter(StateSpace(np.eye(2), C, 0, 1e-12, cov0=1e12))
    kf.learn_one([0, 0])
    np.testing.assert_allclose(kf.state_cov, 1e-12 * np.linalg.inv(C) @ np.linalg.inv(C).T, rtol=1e-9)
    assert (kf.state_cov == kf.state_cov.T).all()


@compiled
def test_a_million_steps_without_drift():
    model = random_model(6, 2)
    Y, kf = blank(np.random.default_rng(0).standard_normal((1_000_000, 2)), 0.1), KalmanFilter(model)
    kf.learn_many(Y[:1000])
    size = len(pickle.dumps(kf))
    kf.learn_many(Y[1000:])
    fresh = KalmanFilter(model)
    fresh.learn_many(Y[-1000:])
    close(kf.state, fresh.state, 1e-11)
    close(kf.state_cov, fresh.state_cov, 1e-11)
    assert len(pickle.dumps(kf)) == size


def test_the_constant_gain_is_entered_and_left():
    model = random_model(3, 2)
    Y, kf = draw(model, 200), KalmanFilter(model)
    Y[120, 0] = np.nan
    kf.learn_many(Y[:120])
    assert kf._state["steady"]
    kf.learn_one(Y[120])
    assert not kf._state["steady"]
    kf.learn_many(Y[121:])
    means, covs, _, loglik = naive.joint(model, Y)
    close([*kf.state, *kf.state_cov.ravel(), kf.loglik], [*means[-1], *covs[-1].ravel(), loglik])


@pytest.mark.parametrize("form", ["dense", "hessenberg"])
@pytest.mark.parametrize("start", [{}, {"cov0": "diffuse"}, {"obs_cov": [1, 2, 3]}])
def test_sensors_one_after_another_give_the_joint_update(form, start):
    model = random_model(5, 3, names=["a", "b", "c"], obs_intercept=[1, 2, 3], **start)
    joint, apart = KalmanFilter(model, form=form), KalmanFilter(model, form=form)
    for a, b, c in draw(model, 6):
        joint.learn_one({"a": a, "b": b, "c": c})
        apart.predict()
        for part in {"c": c}, {"a": a}, {"b": b}:
            apart.correct(part)
        assert apart.nowcast() == joint.nowcast()
    close(
        [*apart.state, *apart.state_cov.ravel(), apart.loglik], [*joint.state, *joint.state_cov.ravel(), joint.loglik]
    )


@pytest.mark.parametrize("form", ["dense", "hessenberg"])
def test_overrides_last_one_step(form):
    rng, model = np.random.default_rng(0), random_model(6, 2)
    kf = KalmanFilter(model, form=form)
    kf.learn_many(draw(model, 100))
    x, P = kf.state, kf.state_cov
    for size in 1, 2, 4, 0, 0:
        other = random_model(6, size, size) if size else model
        A, C, Q, R = other.transition, other.observation, other.state_cov, other.obs_cov
        y = rng.standard_normal(len(C))
        kf.learn_one(y, **({"transition": A, "observation": C, "state_cov": Q, "obs_cov": R} if size else {}))
        x, P = A @ x, A @ P @ A.T + Q
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        x, P = x + K @ (y - C @ x), P - K @ C @ P
        close(kf.state, x)
        close(kf.state_cov, P)
    before = pickle.dumps(kf)
    with pytest.raises(ValueError, match="obs_cov"):
        kf.learn_one([1, 2], transition=np.eye(6), obs_cov=-1)
    assert pickle.dumps(kf) == before


@pytest.mark.parametrize("steps", [(1, 1), (0.3, 1.7), (0, 2)])
@pytest.mark.parametrize("model", [StateSpace.local_level(), StateSpace.local_trend(), StateSpace.constant_velocity(2)])
def test_one_long_step_is_two_short_ones(model, steps):
    one, two = KalmanFilter(model), KalmanFilter(model)
    one.replay([1, 2, 4, 5], dt=[1, 1, 1, 2])
    two.learn_many([1, 2, 4])
    two.predict(dt=steps[0])
    two.learn_one(5, dt=steps[1])
    close([*one.state, *one.state_cov.ravel()], [*two.state, *two.state_cov.ravel()])


def test_continuous_time_noise_and_controls():
    kf = KalmanFilter(StateSpace.constant_velocity(3, cov0=0, control=[[0.5], [1]]))
    kf.learn_one(None)
    kf.predict([2.0], dt=0.5)
    close(kf.state, [0.25, 1])
    close(kf.state_cov, 3 * np.array([[0.5**3 / 3, 0.5**2 / 2], [0.5**2 / 2, 0.5]]))
    with pytest.raises(ValueError, match="dt=0.5"):
        KalmanFilter(StateSpace.seasonal(4)).learn_one(1, dt=0.5)


def test_a_trend_and_a_pattern_are_continued():
    y = np.arange(30) * 0.5 + np.resize([3, -1, 0, -2], 30)
    kf = KalmanFilter(StateSpace.local_trend(0, 0, 1) + StateSpace.seasonal(4, 0))
    kf.learn_many(y[:20])
    close(kf.forecast(10), y[20:])


@pytest.mark.parametrize(
    "make", [lambda: KalmanFilter(StateSpace.local_level(0.1, 1), gate=5), lambda: okf.VARMA(gate=5)]
)
def test_the_gate_drops_a_spike_and_follows_a_shift(make):
    y, model = np.random.default_rng(0).standard_normal(400), make()
    y[300:] += 100
    model.learn_many(y[:200])
    count = model.dropped_count
    model.learn_one(1000.0)
    assert list(model.dropped.values()) == [1000.0] and model.dropped_count == count + 1
    assert abs(model.predict_one()) < 2
    result = model.replay(y[200:])
    assert np.flatnonzero(result.dropped)[:3].tolist() == [100, 101, 102]
    assert np.abs(result.predicted[-20:] - 100).max() < 5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"transition": np.ones((2, 3))}, "transition"),
        ({"observation": np.ones((1, 3))}, "observation"),
        ({"state_cov": [[1, 0.5], [0, 1]]}, "state_cov is not symmetric"),
        ({"state_cov": [[1, 2], [2, 1]]}, "state_cov is not positive"),
        ({"obs_cov": np.nan}, "obs_cov"),
        ({"cov0": "stationary"}, "stable"),
        ({"cov0": "wide"}, "cov0"),
        ({"mean0": [1, 2, 3]}, "mean0"),
        ({"names": ["a", "b"]}, "names"),
        ({"control": "x"}, "control"),
        ({"state_cov_sqrt": 1}, "not both"),
    ],
)
def test_a_bad_model_is_refused_by_name(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        StateSpace(**{"transition": np.eye(2), "observation": [1, 0], "state_cov": 1, "obs_cov": 1} | change)


def test_names():
    with pytest.raises(ValueError, match="'b'"):
        KalmanFilter(StateSpace.local_level(names=["a"])).learn_one({"b": 1})
    kf = KalmanFilter(random_model(2, 2))
    kf.learn_many(pd.DataFrame({"z": [1.0], "a": [2.0]}))
    assert list(kf.predict_one()) == ["z", "a"]


def test_the_start_can_be_read_and_corrected():
    kf = okf.KalmanFilter(okf.StateSpace.local_level(mean0=2.0, cov0=1.0))
    close([kf.state[0], kf.state_cov[0, 0]], [2, 1])
    kf.correct(4.0)
    close([kf.state[0], kf.state_cov[0, 0]], [3, 0.5])


def test_a_likelihood_whose_determinant_would_overflow():
    kf = okf.KalmanFilter(okf.StateSpace(0, np.ones((8, 1)), 0, 1e100, cov0=0))
    kf.learn_one(np.zeros(8))
    close(kf.loglik, -4 * np.log(2 * np.pi * 1e100))


@pytest.mark.parametrize("state_cov", [0.0, [1.0, 0.0], [0.0, 1e-12], 1e12])
@pytest.mark.parametrize("obs_cov", [1e-12, 1.0, 1e12])
def test_two_states_filter_as_they_do_beside_an_idle_third(state_cov, obs_cov):
    Y = blank(np.random.default_rng(0).normal(size=(200, 1)).cumsum(axis=0), 0.2)
    variances = np.broadcast_to(state_cov, 2)
    pair = KalmanFilter(StateSpace([[1, 1], [0, 1]], [[1, 0]], variances, obs_cov, cov0=1e6))
    triple = KalmanFilter(
        StateSpace([[1, 1, 0], [0, 1, 0], [0, 0, 0]], [[1, 0, 0]], [*variances, 1], obs_cov, cov0=1e6)
    )
    ours, general = pair.replay(Y), triple.replay(Y)
    close(ours.predicted, general.predicted, 1e-7)
    close(ours.predicted_std / general.predicted_std, np.ones_like(Y), 1e-7)
    close(pair.state, triple.state[:2], 1e-7)
