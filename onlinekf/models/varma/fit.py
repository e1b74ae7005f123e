"""Maximum likelihood for a VARMA with gaps."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...linalg import factors
from ...runtime.pointers import Array
from ...statespace import inference
from ...statespace.dynamics import spectral_radius, stationary_factor, varma_form
from ...statespace.likelihood import maximise, wanders
from ...statespace.system import Linear

_WIDE = 10.0  # times the spread of the levels
_PRIOR_ROWS = 2.0


class Varma(NamedTuple):
    """y_t = (1, inputs, y lags, residual lags) coef + e_t, where var e = noise' noise."""

    coef: Array
    noise: Array
    p: int
    inputs: int
    wide: tuple[Array, Array] | None = None  # the first row's mean and deviations, in place of a stationary start

    def system(self) -> Linear:
        """The paper's state-space form. The control is the next row's inputs; the start is left at zero."""
        n = len(self.noise)
        lags = self.coef[1 + self.inputs :].reshape(-1, n, n).transpose(0, 2, 1)
        transition, noise_input = varma_form(lags[: self.p], lags[self.p :], n)
        size = len(transition)
        pick, none = np.eye(n, size, k=size - n), np.zeros((0, size))
        return Linear(
            transition, pick, self.noise @ noise_input.T, np.zeros((0, n)),
            pick.T @ self.coef[1 : 1 + self.inputs].T, pick.T @ self.coef[0], np.zeros(n), np.zeros(size), none, none,
        )  # fmt: skip

    def ma_radius(self) -> float:
        n = len(self.noise)
        ma = self.coef[1 + self.inputs + self.p * n :].reshape(-1, n, n).transpose(0, 2, 1)
        return spectral_radius(varma_form(-ma, ma[:0], n)[0]) if len(ma) else 0.0

    def _started(self, inputs: Array) -> Linear:
        """The system from its stationary start under the first row's inputs."""
        system = self.system()
        if self.ma_radius() >= 1.0:
            raise ValueError("the MA part is not invertible")
        if self.wide:
            lags, (mean, deviation) = len(system.mean) // len(self.noise), self.wide
            return dataclasses.replace(
                system, mean=np.pad(mean, (len(system.mean) - len(mean), 0)), factor=np.diag(np.tile(deviation, lags))
            )
        factor = stationary_factor(system.transition, system.state_noise)
        push = system.state_offset + system.control @ inputs[0]
        mean = np.linalg.solve(np.eye(len(push)) - system.transition, push)
        return dataclasses.replace(system, mean=mean, factor=factor)

    def logliks(self, rows: Array, inputs: Array) -> Array:
        """The exact likelihood's terms."""
        return inference.logliks(self._started(inputs), rows, np.roll(inputs, -1, axis=0))

    def gradient(self, rows: Array, inputs: Array) -> tuple[Array, Array]:
        """Of their sum, by `coef` and by `noise`."""
        system, n = self._started(inputs), len(self.noise)
        pulls, by_noise, by_transition, by_start = inference.score(system, rows, np.roll(inputs, -1, axis=0))
        A, size = system.transition, len(system.mean)
        if self.wide:
            pulls[0] = by_start[:] = 0.0
        else:
            power = A  # the start depends on the dynamics too: solve the adjoint of its Lyapunov equation
            while np.abs(power).max() > 1e-30:
                by_start, power = by_start + power.T @ by_start @ power, power @ power
            pulls[0] = np.linalg.solve(np.eye(size) - A.T, pulls[0])
            by_transition += 2 * by_start @ A @ system.factor.T @ system.factor + np.outer(pulls[0], system.mean)
        by_rows = 2 * system.state_noise @ (by_noise + by_start)
        lags = self.coef[1 + self.inputs :].reshape(-1, n, n).transpose(0, 2, 1)
        ar = by_transition[:, -n:].reshape(-1, n, n)[::-1][: self.p]
        ma = (by_rows.T @ self.noise).reshape(-1, n, n)[::-1][1 : 1 + len(lags) - self.p]
        pushes = np.c_[np.ones(len(rows)), inputs].T @ pulls[:, -n:]
        by_coef = np.vstack([pushes, np.concatenate([ar, ma]).transpose(0, 2, 1).reshape(-1, n)])
        return by_coef, by_rows @ varma_form(lags[: self.p], lags[self.p :], n)[1]


def fit_varma(start: Varma, intercept: bool, rows: Array, inputs: Array, max_iter: int) -> Varma:
    """Maximum likelihood. Rows and inputs are centred if there is an `intercept`.

    Levels that grow or wander have no stationary start. Theirs is wide, and the coefficients have streaming's
    weak pull towards a random walk, without which AR and MA roots that cancel would leave no clear optimum.
    """
    n, k = len(start.noise), start.inputs
    coef, lags = start.coef.copy(), np.repeat(np.arange(1, start.p + 1), n)[:, None]
    wandering = start.p > 0 and any(wanders(column, inputs) for column in rows.T)
    if wandering:
        start = start._replace(
            wide=(rows[(~np.isnan(rows)).argmax(axis=0), range(n)], _WIDE * np.sqrt(np.nanmean(rows**2, axis=0)))
        )
    else:
        coef[0] = 0.0
        if (radius := spectral_radius(start.system().transition)) > 0.999:
            coef[1 + k :][: len(lags)] *= (0.99 / radius) ** lags
    deviation = np.linalg.norm(start.noise, axis=0)
    spread = np.r_[1.0, np.sqrt(np.mean(inputs**2, axis=0)), np.tile(deviation, (len(coef) - 1 - k) // n)]
    units = (deviation / np.where(spread > 0, spread, 1.0)[:, None])[not intercept :]
    upper = np.triu_indices(n)

    def at(x: Array) -> Varma:
        trial, noise = coef.copy(), start.noise.copy()
        trial[not intercept :] += units * x[: units.size].reshape(units.shape)
        noise[upper] += deviation[upper[1]] * x[units.size :]
        return start._replace(coef=trial, noise=noise)

    walk = np.eye(len(coef), n, k=-1 - k)
    pull = np.sqrt(_PRIOR_ROWS * wandering) * (np.arange(len(coef)) > k)[not intercept :, None] / units

    def terms(x: Array) -> Array:
        trial = at(x)
        prior = -0.5 * (pull * (trial.coef - walk)[not intercept :]).ravel() ** 2
        return np.r_[trial.logliks(rows, inputs), prior] if wandering else trial.logliks(rows, inputs)

    def gradient(x: Array) -> Array:
        by_coef, by_noise = (trial := at(x)).gradient(rows, inputs)
        by_coef = by_coef[not intercept :] - pull**2 * (trial.coef - walk)[not intercept :]
        return np.r_[(units * by_coef).ravel(), deviation[upper[1]] * by_noise[upper]]

    best = at(maximise(terms, np.zeros(units.size + len(upper[0])), max_iter, gradient))
    return best._replace(noise=factors.triangle(best.noise))
