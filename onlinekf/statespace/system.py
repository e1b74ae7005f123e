"""A linear Gaussian system in the form that the filter, the smoother and forecasts work on."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.dense import padded
from ..linalg.factors import triangle
from ..linalg.householder import NEGLIGIBLE
from ..runtime.packed import Packed
from ..runtime.pointers import Array
from .discretise import SPANS
from .filter_layout import Filter


class Rates(NamedTuple):
    """A model in continuous time: x' = drift x + control u + offset + noise, whose density is noise' noise."""

    drift: Array
    noise: Array
    control: Array
    offset: Array


@dataclasses.dataclass(frozen=True)
class Linear:
    """x' = Ax + Du + c + w and y = Cx + d + v, from a start. Every covariance is given as rows F, F'F."""

    transition: Array
    observation: Array
    state_noise: Array
    obs_noise: Array
    control: Array
    state_offset: Array
    obs_offset: Array
    mean: Array
    factor: Array
    diffuse: Array
    rates: Rates | None = None  # if its step is one unit of such a model

    def rotated(self, basis: Array) -> "Linear":
        """The same system for the state `basis` x, where `basis` is orthogonal."""
        r = self.rates
        return dataclasses.replace(
            self,
            transition=basis @ self.transition @ basis.T,
            observation=self.observation @ basis.T,
            state_noise=self.state_noise @ basis.T,
            control=basis @ self.control,
            state_offset=basis @ self.state_offset,
            mean=basis @ self.mean,
            factor=self.factor @ basis.T,
            diffuse=self.diffuse @ basis.T,
            rates=r and Rates(basis @ r.drift @ basis.T, r.noise @ basis.T, basis @ r.control, basis @ r.offset),
        )

    def pack(self, smoothing: bool = False, kind: type[Filter] = Filter, **more_axes: int) -> Packed:
        """A Kalman filter's state, standing at the start."""
        (m, n), diffuse = self.observation.shape, len(self.diffuse)
        carried = padded(n) + (padded(m + n + diffuse) if smoothing else 0)
        axes = {"channel": m, "state": n, "input": self.control.shape[1], "diffuse": diffuse, "source": m + n}
        tall, continuous = n + axes["input"] + 1, self.rates is not None
        axes |= {"span": SPANS * (tall + n), "rate": tall * continuous, "drift": n * continuous}
        state = Packed(kind.layout, axes | more_axes | {"carried": carried, "joint": padded(m) + carried})
        state["transition"], state["control_matrix"] = self.transition.T, self.control.T
        state["state_noise"][:, :n], state["state_offset"] = triangle(self.state_noise), self.state_offset
        if rates := self.rates:
            state["rates"] = np.vstack([rates.drift.T, rates.control.T, rates.offset])
            state["density"] = triangle(rates.noise)
        state["observation"], state["obs_noise"] = self.observation.T, triangle(self.obs_noise)
        state["obs_offset"], state["band"] = self.obs_offset, n
        state["dropped"] = state["innovation"] = np.nan
        self.write_start(state)
        return state

    def write_start(self, state: Packed) -> None:
        """Make this system's start the filter's prediction for the next row."""
        m, n = self.observation.shape
        state["next_mean"][:m] = self.observation @ self.mean + self.obs_offset
        state["next_mean"][padded(m) :][:n] = self.mean
        state["next_factor"][:, :n] = triangle(self.factor)
        state["next_diffuse"][: len(self.diffuse), :n] = self.diffuse
        state["next_diffuse_count"], state["steady"] = len(self.diffuse), 0

    def deviations(self, horizon: int, count: int, rng: np.random.Generator) -> Array:
        """Joint paths of y less its mean, (count, horizon, channels), each cell in units of its own deviation."""

        def draw(rows: Array) -> Array:
            return rng.standard_normal((count, len(rows))) @ rows

        paths, state = np.empty((count, horizon, len(self.observation))), draw(self.factor)
        for t, cov in zip(range(horizon), self.forecast_covs(), strict=False):
            std = np.sqrt(cov.diagonal())
            paths[:, t] = (state @ self.observation.T + draw(self.obs_noise)) / np.where(std > 0, std, 1.0)
            state = state @ self.transition.T + draw(self.state_noise)
        return paths

    def forecast_covs(self) -> Iterator[Array]:
        """The covariance of y at the start and at each later row (1.12-1.13)."""
        reach, noise = self.observation.T, self.obs_noise.T @ self.obs_noise
        while True:
            yield product(self.factor @ reach, self.diffuse, reach) + noise
            shock = self.state_noise @ reach
            noise = noise + shock.T @ shock
            reach = self.transition.T @ reach


def product(factor: Array, diffuse: Array, transform: Array | None = None) -> Array:
    """factor' factor, with infinite variance where the diffuse rows, after `transform`, reach."""
    cov = factor.T @ factor
    if len(diffuse):
        size = np.linalg.norm(diffuse, axis=0)
        if transform is not None:
            diffuse, size = diffuse @ transform, size @ np.abs(transform)
        unknown = np.flatnonzero(np.linalg.norm(diffuse, axis=0) > NEGLIGIBLE * size)
        cov[unknown, unknown] = np.inf
    return cov
