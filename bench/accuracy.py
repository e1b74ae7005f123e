"""The accuracy figures of docs/benchmarks.md. The tests hold each to its limit."""

import filterpy.kalman
import numpy as np
from statsmodels.tsa.statespace.varmax import VARMAX

import onlinekf as okf
from tests import macro, support
from tests.models.test_arima_stream import distance, one_input, two_inputs
from tests.models.test_kalman import parallel_sensors
from tests.models.test_varma import coverage
from tests.support import PHI, SIGMA, THETA, against_last_value, blank, simulate

from .kalman import peer_filter
from .timing import show


def sensors():
    for delta in 10.0 ** -np.arange(2, 13, 2):
        (model, exact), errors = parallel_sensors(delta), []
        ours, python = okf.KalmanFilter(model), filterpy.kalman.KalmanFilter(*model.observation.shape[::-1])
        python.P, python.H, python.R = model.cov0.copy(), model.observation, model.obs_cov
        for update in (
            lambda: ours.learn_one([0, 0]) or ours.state_cov,
            lambda: python.update(np.zeros(2)) or python.P,
            lambda: peer_filter(model, np.zeros((1, 2))).filter().filtered_state_cov[:, :, 0],
        ):
            try:
                errors.append(f"{np.abs(update() - exact).max():.0e}")
            except np.linalg.LinAlgError:
                errors.append("fails")
        show(f"covariance error at δ = {delta:.0e}: ours, filterpy, statsmodels", errors)


def simulations():
    for missing in 0, 0.3, 0.5:
        online, batch, sigmas, covered = [], [], [], []
        for seed in range(12):
            Y, model = blank(simulate(5000, seed), missing, seed + 100), okf.VARMA()
            covered.append(coverage(Y, model.replay(Y)))
            online.append(model.ar[0] - PHI)
            sigmas.append(model.noise_cov)
            batch.append(VARMAX(Y).fit(disp=False).coefficient_matrices_var[0] - PHI)
        ratio, error = np.linalg.norm(online) / np.linalg.norm(batch), np.abs(np.mean(sigmas, axis=0) / SIGMA - 1).max()
        show(
            f"the paper's process, {missing:.0%} missing",
            f"RMSE / VARMAX's {ratio:.2f}, Σ off by {error:.1%}, coverage {np.mean(covered):.1%}",
        )
    for missing in 0, 0.2:
        Y = blank(simulate(20_000, ma=[THETA]), missing)
        results = okf.VARMA(1, 1).replay(Y), okf.KalmanFilter(okf.StateSpace.varma(PHI, THETA, SIGMA)).replay(Y)
        ours, true = (np.sqrt(np.nanmean((Y - result.predicted) ** 2, axis=0)) for result in results)
        show(
            f"VARMA(1,1), {missing:.0%} missing",
            f"RMSE / the true filter's {(ours / true).max():.3f}, coverage {coverage(Y, results[0]):.1%}",
        )


def cold_starts():
    kinds = {"two transfer inputs": two_inputs}
    for case in (50, 1, 0.6, 0), (50, 1, 0.6, 1), (0, 30, 0.6, 0), (0, 1, 0.95, 0), (10, 1, 0.95, 0), (0, 1, 0.99, 0):
        kinds["mean {}, gain {}, decay {}, d = {}".format(*case)] = lambda seed, case=case: one_input(seed, *case)
    for name, run in kinds.items():
        found = [distance(*run(seed)[:2]) for seed in range(10)]
        show(f"cold ARIMA, {name}", f"median {np.median(found):.1f}, worst {max(found):.1f} batch standard errors")


def main():
    sensors()
    simulations()
    cold_starts()
    show("NIST digits", {name: round(float(support.nist_digits(name)), 1) for name in support.NIST})
    for data in support.changping, support.h15:
        for missing in 0, 0.2:
            ratios = against_last_value(Y := blank(data(), missing), okf.VARMA(2).replay(Y).predicted)
            show(
                f"{data.__name__}, {missing:.0%} blanked: RMSE / the last value's",
                f"{ratios.mean():.3f}, worst {ratios.max():.3f}",
            )
    y, model = support.airline(), okf.ARIMA((0, 1, 1), (0, 1, 1, 12))
    model.fit(y[:72])
    show(
        "log Series G from row 72, streamed: RMSE",
        f"{np.sqrt(np.mean((y[72:] - model.replay(y[72:]).predicted) ** 2)):.4f}",
    )
    for factors in 1, 2:
        figures = macro.our_rmse(factors, False), macro.our_rmse(factors, True), macro.peer_rmse(factors)
        show(f"GDP nowcast RMSE, {factors} factor(s): frozen, adapting, DynamicFactorMQ", np.round(figures, 2))
