"""The ratio that hedges one stock with another, as it drifts, on river's daily returns. Writes hedge.png."""

import matplotlib.pyplot as plt
import numpy as np
from river import datasets

import onlinekf as okf

held, hedge = zip(*((row["AAPL"], row["MSFT"]) for row, _ in datasets.SP500Stocks()))
kf = okf.KalmanFilter(okf.StateSpace.local_level(1e-3, 1.0, cov0=1.0), adapt=True, robust=True)
ratios, spreads = [], []
for own, other in zip(held, hedge):
    kf.learn_one(own, observation=[[other]])
    ratios.append(kf.state[0])
    spreads.append(1.645 * np.sqrt(kf.state_cov[0, 0]))

days, ratios = np.arange(len(ratios)), np.array(ratios)
figure, panel = plt.subplots(figsize=(10, 3.5), layout="constrained")
panel.plot(days, ratios)
panel.fill_between(days, ratios - spreads, ratios + spreads, alpha=0.2)
panel.set(xlabel="trading day", ylabel="MSFT for each unit of AAPL", ylim=(-0.5, 1.5))
figure.savefig("hedge.png")
