"""An extended filter tracks a simulated target from its range and bearing, at uneven times. Writes radar.png."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekf as okf

DEVIATIONS = np.array([1.0, 0.03])  # of the range, and of the bearing in radians


def reading(state):
    return np.array([np.hypot(*state[:2]), np.arctan2(state[1], state[0])])


def jacobian(state):
    x, y, distance = *state[:2], np.hypot(*state[:2])
    return np.array([[x / distance, y / distance, 0, 0], [-y / distance**2, x / distance**2, 0, 0]])


def residual(seen, expected):
    return np.array([seen[0] - expected[0], (seen[1] - expected[1] + np.pi) % (2 * np.pi) - np.pi])


rng = np.random.default_rng(0)
steps = rng.uniform(0.3, 1.7, 200)
angles = 1 + steps.cumsum() / 50
path = np.c_[120 * np.cos(angles), 70 * np.sin(angles)]
readings = np.array([reading(place) for place in path]) + DEVIATIONS * rng.normal(size=path.shape)
fixes = readings[:, :1] * np.c_[np.cos(readings[:, 1]), np.sin(readings[:, 1])]

model = okf.StateSpace.constant_velocity(0.01, DEVIATIONS**2, dims=2, mean0=[*fixes[0], 0, 0], cov0=25.0)
kf, track = okf.KalmanFilter(model), []
for seen, dt in zip(readings, steps):
    kf.predict(dt=dt)
    kf.correct(seen, jacobian(kf.state), expected=reading(kf.state), residual=residual)
    track.append(kf.state[:2])

for name, found in ("readings", fixes), ("filter", track):
    print(f"RMS distance from the target, {name}: {np.sqrt(((found - path) ** 2).sum(axis=1).mean()):.2f}")
plt.plot(*fixes.T, ".", color="grey", markersize=3, label="readings")
plt.plot(*path.T, color="black", linewidth=0.7, label="target")
plt.plot(*np.transpose(track), label="filter")
plt.plot(0, 0, "r^", label="radar")
plt.gca().set_aspect("equal")
plt.legend()
plt.savefig("radar.png")
