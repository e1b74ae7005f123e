"""Distributions, paths, smoothing, summaries and plots."""

import pickle
import sys

import matplotlib.dates
import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm

import onlinekf as okf

from .. import naive
from ..support import PHI, SIGMA, arma, blank, close, panel, simulate

FRAME = pd.DataFrame(blank(panel(300, 3), 0.1), pd.date_range("2024-01-01", periods=300, freq="h"), ["a", "b", "<c>"])
WALKS = okf.StateSpace(np.eye(3), np.eye(3), np.eye(3) + 0.5, 1.0, names=list(FRAME))
MODELS = {
    "varma": (lambda: okf.VARMA(2, 1, freq="h"), FRAME),
    "kalman": (lambda: okf.KalmanFilter(WALKS, freq="h"), FRAME),
    "arima": (lambda: okf.ARIMA((1, 1, 1), freq="h"), FRAME[["<c>"]]),
    "factor": (lambda: okf.DynamicFactor(1, freq="h"), FRAME),
    "nowcaster": (lambda: okf.Nowcaster(okf.VARMA(), 6, "h"), FRAME),
}


@pytest.fixture(params=MODELS)
def learnt(request):
    make, frame = MODELS[request.param]
    return (model := make()), frame, model.replay(frame)


def test_frames_quantiles_and_intervals(learnt):
    model, frame, replay = learnt
    dist = model.forecast_dist(5)
    table = dist.to_frame(level=0.8)
    assert list(table) == [name + end for name in frame for end in ("", "_lo", "_hi")]
    assert table.index[0] == frame.index[-1] + pd.Timedelta("1h")
    close(dist.quantile(0.9), dist.mean + norm.ppf(0.9) * dist.std)
    close(table["<c>_hi"], dist.quantile(0.9)[:, -1])
    close(replay.interval(0.9)[1][50:], (replay.predicted + norm.ppf(0.95) * replay.predicted_std)[50:])
    assert replay.to_frame().index.equals(frame.index)


def test_paths_agree_with_the_forecast(learnt):
    model = learnt[0]
    dist, paths = model.forecast_dist(8), model.sample(8, 8000, seed=0)
    assert np.abs((paths.mean(axis=0) - dist.mean) / dist.std).max() < 0.05
    assert np.abs(paths.std(axis=0) / dist.std - 1).max() < 0.04
    np.testing.assert_array_equal(paths, model.sample(8, 8000, seed=0))


def test_paths_of_a_walk_hang_together():
    (model := okf.KalmanFilter(okf.StateSpace(1, 1, 1.0, 0.0))).learn_many([1.0, 2.0])
    close(np.cov(model.sample(3, 40_000, seed=0)[:, :, 0].T), np.minimum.outer([1, 2, 3], [1, 2, 3]), 0.04)


def test_a_result_stays_as_it_was_and_a_question_changes_nothing(learnt):
    model, frame, _ = learnt
    before, dist, cov = pickle.dumps(model), model.forecast_dist(4), model.forecast_dist(4).cov
    smoothed = model.smooth(frame.shift(300, "h"))
    model.sample(2, 2), model.summary(), model.forecast(30), model.nowcast()
    assert pickle.dumps(model) == before
    model.learn_many(frame.shift(300, "h") * 3)
    close(dist.cov, cov)
    seen = frame.notna().to_numpy()
    assert (smoothed.filled.to_numpy()[seen] == frame.to_numpy()[seen]).all() and smoothed.filled.notna().all(axis=None)
    assert ((smoothed.filled_std.to_numpy() == 0) == seen).all()


def test_smoothing_is_one_dense_solve():
    (model := okf.VARMA()).learn_many(simulate(4000))
    model.freeze()
    Y = blank(simulate(40, 1), 0.3)
    Y[0] = 0.0  # so that the start says nothing of the gaps
    system = okf.StateSpace(model.ar[0], np.eye(2), model.noise_cov, 1e-12, cov0=1e4)
    mean = np.linalg.solve(np.eye(2) - model.ar[0], model.intercept)
    _, covs, filled, _ = naive.joint(system, Y - mean)
    smoothed = model.smooth(Y)
    close(smoothed.filled, filled + mean, 1e-5)
    close(smoothed.filled_std, np.sqrt(np.abs(np.diagonal(covs, axis1=1, axis2=2))), 1e-3)


def test_arima_fills_a_gap_by_the_textbook_formula():
    (model := okf.ARIMA(constant=False)).fit(y := arma(300, 0, [0.7]))
    model.freeze()
    phi, y[100] = model.params["ar1"], np.nan
    close(model.smooth(y).filled[100], phi * (y[99] + y[101]) / (1 + phi**2))


def test_standard_errors_do_not_count_filled_values():
    errors, stated = [], []
    for seed in range(60):
        (model := okf.VARMA()).learn_many(blank(simulate(1500, seed, [PHI], cov=SIGMA), 0.4, seed + 100))
        errors.append(model.ar[0] - PHI)
        stated.append(model.stderr[0])
    assert 0.7 < np.mean(np.std(errors, axis=0) / np.mean(stated, axis=0)) < 1.3


def test_a_summary(learnt):
    model, frame, _ = learnt
    summary = model.summary()
    assert "<c>" in str(summary) and str(frame["<c>"].isna().sum()) in str(summary)
    assert "<c>" not in summary._repr_html_() and "&lt;c&gt;" in summary._repr_html_()


def test_plots_have_dates_and_a_panel_for_each_channel(learnt):
    model, frame, replay = learnt
    for result in replay, model.forecast_dist(24), model.smooth(frame.shift(300, "h")):
        given = matplotlib.figure.Figure().subplots(frame.shape[1])
        axes = np.ravel(result.plot(given))
        assert list(axes) == list(np.ravel(given)) and all(ax.collections for ax in axes)
        assert matplotlib.dates.num2date(np.mean(axes[0].get_xlim())).year == 2024


def test_a_plot_with_no_matplotlib_names_the_extra(monkeypatch):
    dist = okf.VARMA().replay(FRAME)
    for name in [name for name in sys.modules if name.startswith("matplotlib")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"onlinekf\[plot\]"):
        dist.plot()


def test_a_polars_frame_gives_polars_frames():
    model = okf.VARMA(freq="1h")
    replay = model.replay(pl.from_pandas(FRAME.rename_axis("at").reset_index()))
    assert replay.filled.columns == ["at", *FRAME] and model.forecast_dist(2).to_frame().columns[:2] == ["at", "a"]
