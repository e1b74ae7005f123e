"""What `ARIMA.fit` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ... import checks
from ...runtime.pointers import Array
from ...stream.interface.types import Filled


class Iteration(NamedTuple):
    """What a fit's callback is given after each iteration."""

    number: int
    objective: float
    params: dict[str, float]


class LjungBox(NamedTuple):
    statistic: float
    pvalue: float
    lags: int


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted ARIMA model's estimates and diagnostics.

    Attributes
    ----------
    params, stderr, corr
        The estimates and their standard errors by name, and their correlations in the same order.
    rss, objective, df, nobs
        S; the criterion's value; the degrees of freedom; and the values left after differencing.
    loglik
        The exact log-likelihood of those values, with the variance at its maximum.
    residuals, components, noise
        For every row: the expected shock given all rows; each input's effect; and y less those effects.
    """

    params: dict[str, float]
    stderr: dict[str, float]
    corr: Array
    criterion: str
    rss: float
    objective: float
    df: int
    nobs: int
    loglik: float
    iterations: int
    converged: bool
    residuals: Filled
    components: dict[Any, Filled]
    noise: Filled
    _source: Array
    _white: Array
    _arma: int

    @property
    def noise_variance(self) -> float:
        """The shocks' variance, S / df."""
        return self.rss / self.df

    @property
    def aic(self) -> float:
        """It counts the variance and the nuisance parameters, as does `bic`."""
        return 2 * (self.nobs - self.df + 1) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * (self.nobs - self.df + 1) - 2 * self.loglik

    def box_jenkins(self) -> Array:
        """phi, theta, Phi, Theta, each input's omega and delta, and the constant, in Box and Jenkins' signs."""
        return self._source.copy()

    def ljung_box(self, lags: int | None = None) -> LjungBox:
        """Test the standardised innovations for autocorrelation. A small `pvalue` speaks against the model."""
        n = self.nobs
        lags = min(max(min(24, n // 4), self._arma + 1), n - 1) if lags is None else lags
        lags = checks.integer("lags", lags, min(self._arma + 1, n - 1), n - 1)
        e = np.where(self._white != 0, self._white - self._white.sum() / n, 0.0)  # zero where there is none
        statistic = sum((e[k:] @ e[:-k] / (e @ e or 1.0)) ** 2 / (n - k) for k in range(1, lags + 1)) * n * (n + 2)
        return LjungBox(float(statistic), float(chdtrc(max(1, lags - self._arma), statistic)), lags)

    def summary(self) -> str:
        """The estimates and diagnostics as text."""
        width, test = max(len(name) for name in [*self.params, "parameter"]), self.ljung_box()
        state = "converged" if self.converged else "NOT converged"
        lines = [f"Criterion {self.criterion}: {state} after {self.iterations} iterations", ""]
        lines.append(f"{'parameter':<{width}} {'estimate':>13} {'std. error':>13} {'ratio':>9}")
        for (name, value), error in zip(self.params.items(), self.stderr.values(), strict=True):
            lines.append(f"{name:<{width}} {value:13.6g} {error:13.6g} {value / error if error else math.inf:9.2f}")
        lines += [
            "",
            f"{self.nobs} values after differencing, {self.df} degrees of freedom",
            f"sum of squares {self.rss:.7g}, objective {self.objective:.7g}, noise variance {self.noise_variance:.6g}",
            f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.3f}, BIC {self.bic:.3f}",
            f"Ljung-Box {test.statistic:.2f} on {test.lags} lags, p = {test.pvalue:.3f}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"Fit(params={self.params!r}, objective={self.objective!r}, converged={self.converged})"
