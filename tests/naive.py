"""Slow, dense, obviously right twins of the kernels."""

import numpy as np
from scipy.linalg import block_diag


def rls(X, y, prior, forgetting=1.0, drift=0.0):
    """(2.7-2.11) on the covariance. Returns the predictions, their f, and the last weights."""
    b, V, predictions, spreads = np.zeros(X.shape[1]), prior * np.eye(X.shape[1]), [], []
    for x, target in zip(X, y):
        predictions.append(x @ b)
        spreads.append(1 + x @ V @ x)
        V = V / forgetting
        gain = V @ x / (1 + x @ V @ x)
        b, V = b + gain * (target - x @ b), V - np.outer(gain, x @ V) + drift * np.eye(len(b))
    return np.array(predictions), np.array(spreads), b


def cipra(Y, p, q, refined=False, b=None, P=None, sigma=None):
    """(2.32-2.38), and Remark 1. Returns the predictions, y*, the matrices, Sigma and P."""
    n = Y.shape[1]
    size = n * n * (p + q)
    b, P = np.zeros(size) if b is None else b, np.eye(size) if P is None else P
    sigma, w = np.eye(n) if sigma is None else sigma, 1
    ys, es, predictions = [np.zeros(n)] * p, [np.zeros(n)] * q, []
    for t, y in enumerate(Y):
        X = np.hstack([np.kron(np.eye(n), lag) for lag in ys[::-1][:p] + es[::-1][:q]])
        predictions.append(X @ b)
        if t < p:
            ys.append(np.nan_to_num(y))
            continue
        S = np.eye(n)[~np.isnan(y)]

        def update(sigma):
            M = S @ X
            K = P @ M.T @ np.linalg.inv(M @ P @ M.T + S @ sigma @ S.T)
            new = b + K @ (S @ np.nan_to_num(y) - M @ b)
            filled = np.where(np.isnan(y), X @ new, y)
            return new, P - K @ M @ P, filled, filled - X @ new

        result = update(sigma)
        sigma, w = (w * sigma + np.outer(result[3], result[3])) / (w + 1), w + 1
        b, P, filled, e = update(sigma) if refined else result
        ys.append(filled)
        es.append(e)
    return np.array(predictions), np.array(ys[p:]), b.reshape(p + q, n, n), sigma, P


def componentwise(Y, p, q):
    """(2.18-2.24), with reduced-form residuals in the lags."""
    n = Y.shape[1]
    d = n * (p + q)
    b, P = [np.zeros(i + d) for i in range(n)], [np.eye(i + d) for i in range(n)]
    variances, w, reduced = np.ones(n), 1, np.zeros((n, d))
    ys, es, predictions = [np.zeros(n)] * p, [np.zeros(n)] * q, []
    for t, y in enumerate(Y):
        z = np.concatenate(ys[::-1][:p] + es[::-1][:q])
        predictions.append(reduced @ z)
        if t < p:
            ys.append(np.nan_to_num(y))
            continue
        filled, lead = y.copy(), np.eye(n)
        for i in range(n):
            x = np.r_[-filled[:i], z]
            if np.isnan(y[i]):
                filled[i], e = x @ b[i], 0.0
            else:
                e, K = y[i] - x @ b[i], P[i] @ x / (x @ P[i] @ x + variances[i])
                b[i], P[i] = b[i] + K * e, P[i] - np.outer(K, x @ P[i])
            variances[i] = (w * variances[i] + e * e) / (w + 1)
            lead[i, :i] = b[i][:i]
        w, inverse = w + 1, np.linalg.inv(lead)
        reduced = inverse @ np.array([row[-d:] for row in b])
        ys.append(filled)
        es.append(filled - reduced @ z)
    matrices = reduced.reshape(n, p + q, n).transpose(1, 0, 2)
    return np.array(predictions), np.array(ys[p:]), matrices, inverse @ np.diag(variances) @ inverse.T


def joint(model, Y, controls=None):
    """One dense Gaussian solve: the means and covariances of states, the filled rows, the likelihood."""
    (T, m), n = Y.shape, len(model.transition)
    A, B = model.transition, model.noise_input
    lift = np.block([[np.linalg.matrix_power(A, max(t - s, 0)) * (s <= t) for s in range(T)] for t in range(T)])
    pushes = np.zeros((T, n)) if controls is None else controls @ model.control.T
    mean = lift @ np.r_[model.mean0, (pushes[:-1] + model.state_intercept).ravel()]
    cov = lift @ block_diag(model.cov0, *[B @ model.state_cov @ B.T] * (T - 1)) @ lift.T
    C, seen = np.kron(np.eye(T), model.observation), ~np.isnan(Y.ravel())
    H, expected = C @ cov @ C.T + np.kron(np.eye(T), model.obs_cov), C @ mean + np.tile(model.obs_intercept, T)
    r, S, cross = (Y.ravel() - expected)[seen], H[np.ix_(seen, seen)], (cov @ C.T)[:, seen]
    weights = np.linalg.solve(S, r)
    after = cov - cross @ np.linalg.solve(S, cross.T)
    loglik = -0.5 * (len(r) * np.log(2 * np.pi) + np.linalg.slogdet(S)[1] + r @ weights)
    covs = np.array([after[t * n : (t + 1) * n, t * n : (t + 1) * n] for t in range(T)])
    return (mean + cross @ weights).reshape(T, n), covs, (expected + H[:, seen] @ weights).reshape(T, m), loglik
