"""The self-tuning, unscented and switching filters, against filterpy."""

import filterpy.kalman as peer
import numpy as np

import onlinekf as okf
from tests.support import scoreboard

from .timing import race, show

COUNT = 500


def move(state, dt):
    return np.array([state[0] + dt * state[2], state[1] + dt * state[3], state[2], state[3]])


def measure(state):
    return np.array([np.hypot(state[0], state[1]), np.arctan2(state[1], state[0])])


def linear_peer(model):
    kf = peer.KalmanFilter(4, 2)
    kf.F, kf.H, kf.R = model.transition, model.observation, model.obs_cov
    kf.Q = model.noise_input @ model.state_cov @ model.noise_input.T
    return kf


def main():
    places = 100 + np.random.default_rng(0).normal(size=(COUNT, 2)).cumsum(axis=0)
    models = [okf.StateSpace.constant_velocity(noise, 1.0, dims=2, cov0=1e4) for noise in (0.01, 1.0)]
    start = [100.0, 100, 0, 0]
    sigma = peer.UnscentedKalmanFilter(4, 2, 1.0, measure, move, peer.MerweScaledSigmaPoints(4, 1.0, 2.0, 0.0))
    sigma.x = np.array(start)
    mixed = peer.IMMEstimator([*map(linear_peer, models)], [0.5, 0.5], np.array([[0.97, 0.03], [0.03, 0.97]]))
    readings = [measure(place) for place in places]
    for label, ours, theirs, rows, target in [
        (
            "self-tuning",
            okf.KalmanFilter(models[1], adapt=True, robust=True),
            linear_peer(models[1]),
            places,
            4,
        ),
        ("unscented", okf.UnscentedFilter(move, measure, 1.0, 1.0, start, 1.0), sigma, readings, 25),
        ("switching", okf.SwitchingFilter(models), mixed, places, 25),
    ]:
        race(
            f"{label}: filterpy",
            lambda: [ours.learn_one(row) for row in rows],
            lambda: [(theirs.predict(), theirs.update(row)) for row in rows],
            COUNT,
            f"target {target}",
        )
    show("tracks", scoreboard("score_tracks").board(lambda model: okf.KalmanFilter(model, adapt=True, robust=True)))
