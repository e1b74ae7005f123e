"""Simulated tracking: a rare position fix fused with a frequent speedometer. Writes fusion.png."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekf as okf

rng = np.random.default_rng(1)
fixes = [(t, "position") for t in np.arange(0, 60, 5.0) if not 24 < t < 41]
reports = sorted(fixes + [(t, "speed") for t in np.cumsum(rng.uniform(0.1, 0.6, 170))])
model = okf.StateSpace.constant_velocity(0.2, [1.0, 0.3], observation=np.eye(2), names=["position", "speed"])
kf, before, track = okf.KalmanFilter(model), 0.0, []
for t, sensor in reports:
    truth = {"position": 8 * np.sin(t / 7), "speed": 8 / 7 * np.cos(t / 7)}
    value = truth[sensor] + rng.normal(0, 1.0 if sensor == "position" else 0.3**0.5)
    kf.learn_one({sensor: value}, dt=t - before)
    track.append(
        (t, truth["position"], kf.state[0], kf.state_cov[0, 0] ** 0.5, value if sensor == "position" else np.nan)
    )
    before = t

t, true, estimate, std, fix = np.array(track).T
print(f"position RMSE {np.sqrt(np.mean((estimate - true) ** 2)):.2f}, from {len(fixes)} fixes of deviation 1")
plt.figure(figsize=(9, 4), layout="constrained")
plt.fill_between(t, estimate - 1.645 * std, estimate + 1.645 * std, alpha=0.2, label="90% band")
plt.plot(t, estimate, label="estimate")
plt.plot(t, true, "k--", linewidth=1, label="truth")
plt.plot(t, fix, "o", color="#d1495b", label="position fix")
plt.gca().set(xlabel="seconds", ylabel="position")
plt.legend(frameon=False)
plt.savefig("fusion.png")
