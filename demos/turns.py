"""A radar follows a simulated target through two turns, by range and bearing. Writes turns.png."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekf as okf

RANGE_ERROR, BEARING_ERROR = 5.0, 0.01


def move(state, dt):
    return np.array([state[0] + dt * state[2], state[1] + dt * state[3], state[2], state[3]])


def measure(state):
    return np.array([np.hypot(state[0], state[1]), np.arctan2(state[1], state[0])])


rng, seconds = np.random.default_rng(0), np.arange(240)
heading = np.cumsum(0.06 * ((seconds // 40 == 2) * 1.0 - (seconds // 40 == 4))) - 1.5
truth = [-900, 400] + 8 * np.c_[np.cos(heading), np.sin(heading)].cumsum(axis=0)
readings = np.array([measure(place) for place in truth]) + rng.normal(0, [RANGE_ERROR, BEARING_ERROR], (240, 2))
plotted = readings[:, :1] * np.c_[np.cos(readings[:, 1]), np.sin(readings[:, 1])]

noise = {"state_cov": [0.01, 0.01, 0.3, 0.3], "obs_cov": [RANGE_ERROR**2, BEARING_ERROR**2]}
unscented = okf.UnscentedFilter(move, measure, **noise, mean0=[*plotted[0], 0, 0], cov0=100.0, angles=[1])
track = []
for reading in readings:
    unscented.learn_one(reading)
    track.append(unscented.state[:2])

steady, turning = (okf.StateSpace.constant_velocity(q, 50.0, dims=2, cov0=1e6) for q in (0.001, 1.0))
switching, chance = okf.SwitchingFilter([steady, turning]), []
for place in plotted:
    switching.learn_one(place)
    chance.append(switching.probabilities[1])

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(*plotted.T, ".", color="grey", markersize=3, label="readings")
left.plot(*np.transpose(track), label="UnscentedFilter")
left.legend()
right.plot(seconds, chance)
right.set(xlabel="second", ylabel="SwitchingFilter's chance of a turn")
figure.savefig("turns.png")
