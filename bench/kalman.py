import filterpy.kalman
import kalman
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from threadpoolctl import threadpool_info

import onlinekf as okf
from tests.support import blank, close, draw, random_model

from .timing import race, show

SIZES = {(2, 1): 8, (6, 2): 5, (20, 4): 3, (50, 10): 2.2}  # and each one's target


def peer_filter(model, Y):
    peer = KalmanFilter(*model.observation.shape)
    peer.bind(Y)
    peer["design"], peer["obs_cov"], peer["transition"] = model.observation, model.obs_cov, model.transition
    peer["selection"], peer["state_cov"] = model.noise_input, model.state_cov
    peer.initialize_known(model.mean0.copy(), model.cov0.copy())
    return peer


def replays():
    for missing in 0.1, 0.0:
        for (n, m), target in SIZES.items():
            model, count = random_model(n, m), 20_000 if n < 20 else 4000
            Y = blank(draw(model, count), missing)
            peer, ours = peer_filter(model, Y), okf.KalmanFilter(model)
            close(ours.replay(Y).loglik, peer.loglike(), 1e-7)
            aim = f"target {target}" if missing else "target 5"
            race(
                f"replay ({n}, {m}), {missing:.0%} missing: statsmodels' loglike",
                lambda: okf.KalmanFilter(model).replay(Y),
                lambda: peer_filter(model, Y).loglike(),
                count,
                aim,
            )


def ticks(n, m):
    model = random_model(n, m)
    rows = list(draw(model, 5000))
    matrices = model.transition, model.state_cov, model.observation, model.obs_cov
    lists = [row.tolist() for row in rows]

    def ours():
        kf = okf.KalmanFilter(model)
        for row in rows:
            kf.learn_one(row)
        return kf.state

    def cpp(rows=rows):
        kf = kalman.LinearKalmanFilter(
            n, m, *(np.ravel(part).tolist() for part in (model.mean0, model.cov0, *matrices))
        )
        for row in rows:
            kf.update(row)
        return kf.x

    def python():
        kf = filterpy.kalman.KalmanFilter(n, m)
        kf.x, (kf.F, kf.Q, kf.H, kf.R) = model.mean0.copy(), matrices
        for row in rows:
            kf.predict()
            kf.update(row)
        return kf.x

    close(ours(), python(), 1e-8)
    close(ours(), np.ravel(cpp()), 1e-4)
    race(f"learn_one ({n}, {m}): fast-kalman's update", ours, cpp, len(rows), "target 1")
    race("the same, with the peer given lists", ours, lambda: cpp(lists), len(rows), "target 1")
    race(f"learn_one ({n}, {m}): filterpy", ours, python, len(rows), "target 15")


def main():
    kernels = {
        f"{pool['internal_api']} {pool['version']}, {pool.get('architecture')}"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    show("the peer's BLAS kernels", sorted(kernels))
    replays()
    ticks(2, 1)
    ticks(6, 2)
