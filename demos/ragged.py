"""A simulated plant: a laboratory value comes six hours late, and is estimated meanwhile. Writes ragged.png."""

import matplotlib.pyplot as plt
import numpy as np

import onlinekf as okf

rng, hours, delay = np.random.default_rng(0), 400, 6
cycle = np.sin(np.arange(hours) / 5) + 0.15 * rng.standard_normal(hours).cumsum()
flow, heat, lab = cycle + [[0.2], [0.3], [0.1]] * rng.standard_normal((3, hours))
feed, path = okf.Nowcaster(okf.VARMA(p=2), window=12), []
for t in range(hours):
    feed.learn_one({"flow": flow[t], "heat": heat[t] if rng.random() > 0.2 else None, "lab": None}, t=t)
    if t >= delay:
        feed.learn_one({"lab": lab[t - delay]}, t=t - delay)
    now, j = feed.nowcast_dist(), feed.names.index("lab")
    path.append((now.mean[j], now.std[j]))

t, (estimate, std) = np.arange(hours - 100, hours), np.array(path[-100:]).T
print("known until", feed.known_until)
print(f"RMSE {np.std(estimate - lab[t]):.2f}, against {np.std(lab[t - delay] - lab[t]):.2f} for the latest result")
news = feed.news({"lab": lab[-delay], "flow": flow[-delay] + 1}, t=hours - delay, target=("lab", hours - 1))
print(f"the next result would move the nowcast by {news.releases['lab'].impact:+.4f},", end=" ")
print(f"and a revision of that hour's flow by {news.revisions['flow'].impact:+.4f}")
plt.figure(figsize=(9, 4), layout="constrained")
plt.fill_between(t, estimate - 1.645 * std, estimate + 1.645 * std, alpha=0.2, label="90% band")
plt.plot(t, estimate, label="nowcast")
plt.plot(t, lab[t], "k.", label="laboratory, as known later")
plt.step(t, lab[t - delay], color="grey", linewidth=1, label="latest result at the time")
plt.xlabel("hour")
plt.legend(frameon=False)
plt.savefig("ragged.png")
