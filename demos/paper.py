"""Cipra and Motyková's Examples 1 to 4, beside the default method. Their tables are other random draws."""

import numpy as np

import onlinekf as okf

PHI, SIGMA = np.array([[0.5, 0.1], [-0.2, 0.8]]), np.array([[1.0, -1.0], [-1.0, 5.0]])
Y = np.random.default_rng(0).multivariate_normal([0, 0], SIGMA, 1000)
for t in range(1, len(Y)):
    Y[t] += PHI @ Y[t - 1]


def line(label, ar, cov):
    print(f"{label:<28}" + "".join(f"{value:8.3f}" for value in [*ar.ravel(), *cov[np.triu_indices(2)]]))


def example(title, rows, *methods):
    print(f"\n{title}\n{'':28}" + "".join(f"{h:>8}" for h in ["Φ11", "Φ12", "Φ21", "Φ22", "Σ11", "Σ12", "Σ22"]))
    line("true", PHI, SIGMA)
    for method in (*methods, "filter"):
        for count in 100, 1000:
            model = okf.VARMA(fit_intercept=False, method=method)
            model.learn_many(rows[:count])
            line(f"{method}, t = {count}", model.ar, model.noise_cov)


example("Example 1: complete rows", Y, "cipra", "cipra-refined")
example("Example 2: one component at a time", Y, "cipra-componentwise")
gappy = Y.copy()
gappy[14::10, 0] = gappy[9::10, 1] = np.nan
example("Example 3: y1 lacks t = 15, 25, ... and y2 lacks t = 10, 20, ...", gappy, "cipra")

print("\nExample 4: known parameters; y1 lacks even t and y2 odd t\n t    y1 estimate      y2 estimate")
gappy = Y[:10].copy()
gappy[1::2, 0] = gappy[::2, 1] = np.nan
filled = okf.KalmanFilter(okf.StateSpace.varma(PHI, None, SIGMA, cov0=SIGMA)).replay(gappy).filled
for t, (true, estimate) in enumerate(zip(Y, filled), 1):
    print(f"{t:2} {true[0]:5.2f} {estimate[0]:8.2f}   {true[1]:5.2f} {estimate[1]:8.2f}")
