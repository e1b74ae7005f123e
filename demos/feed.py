"""A simulated feed with its gaps filled, and its forecast. Writes feed.png."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekf as okf

rng, model, seen, filled = np.random.default_rng(0), okf.VARMA(p=2), [], []
for t in range(500):
    flow, level = np.sin([t / 6, t / 6 - 1]) + rng.normal(0, 0.1, 2)
    seen.append([flow, level if t % 50 < 38 else np.nan])
    model.learn_one(dict(zip(["flow", "level"], seen[-1])))
    filled.append(list(model.nowcast().values()))

ahead, past, future = model.forecast_dist(24), np.arange(380, 500), np.arange(500, 524)
(low, high), seen, filled = ahead.interval(0.9), np.array(seen)[past], np.array(filled)[past]
figure, axes = plt.subplots(2, sharex=True, figsize=(9, 3.4), layout="constrained")
for j, panel in enumerate(axes):
    panel.plot(past, seen[:, j], "k.", markersize=4, label="observed")
    gaps = np.where(np.isnan(seen[:, j]), filled[:, j], np.nan)
    panel.plot(past, gaps, "o", color="#d1495b", markersize=3.5, label="gap, filled as it happened")
    panel.plot(future, ahead.mean[:, j], color="#2563a8", label="forecast")
    panel.fill_between(future, low[:, j], high[:, j], color="#2563a8", alpha=0.2, linewidth=0, label="90% band")
    panel.set_ylabel(model.names[j])
    panel.spines[["top", "right"]].set_visible(False)
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig("feed.png")
