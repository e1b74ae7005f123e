"""`DynamicFactor`: a few common factors behind a wide, ragged panel."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from ... import checks
from ...errors import InputError
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import passes
from ...statespace.description import StateSpace
from ...stream.estimator import Setting
from ...stream.forecaster import Forecaster, Outlook
from ...stream.tables import Names
from . import learning as factor
from .fit import fit_panel
from .structure import Panel


class DynamicFactor(Forecaster):
    """Each series is a level, plus loadings times factors that follow a VAR(p), plus an AR(1) of its own.

    `fit` it on history; it then streams, adapting by online EM unless frozen. It can also start cold.

    Parameters
    ----------
    factors, p
        The number of factors, and the order of their autoregression.
    aggregate
        For each slower series, (kind, periods). Its value stands in the last of those periods, and is their
        "sum", "mean" or "last" value, or the "growth" of their mean over that of the periods before.
    forgetting
        Each row multiplies the weight of the past by this.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.standard_normal((300, 1)) + 0.1 * rng.standard_normal((300, 5))
    >>> model = DynamicFactor().fit(Y)
    >>> model.learn_one([2, 2, 2, 2, None])
    >>> round(model.nowcast()[-1], 1)
    2.0
    """

    forgetting = Setting(0, 1, "(]")
    _family = factor.FAMILY

    def __init__(
        self,
        factors: int = 1,
        p: int = 1,
        aggregate: Mapping[Any, tuple[str, int]] | None = None,
        *,
        forgetting: float = 1.0,
    ) -> None:
        self._settings = {}
        self.factors, self.p = checks.integer("factors", factors, 1), checks.integer("p", p, 1)
        if aggregate is not None and not isinstance(aggregate, Mapping):
            raise TypeError(f"aggregate must be a dict of (kind, periods) by series, not {aggregate!r}")
        self.aggregate, self.forgetting = None if aggregate is None else dict(aggregate), forgetting
        self._panel = Panel(self.factors, self.p, self.aggregate or {})
        self._start((), (), ("grow", "ignore"))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        return self._panel.pack(channels)

    @property
    def loadings(self) -> Array:
        """(series, factors), in each series' own unit. A slow series' are those of its hidden fast series."""
        return self._state["loadings"].copy()

    @property
    def state(self) -> Array:
        """The factors at the latest row."""
        return self._state["mean"][self._panel.first :][: self.factors].copy()

    def state_space(self) -> StateSpace:
        """The learnt model, with a stationary start."""
        if not self._y.size:
            raise ValueError("the model has no channels yet")
        system = self._panel.system(self._state)
        return StateSpace(
            system.transition, system.observation, 1.0, 0.0, system.state_noise.T, cov0="stationary",
            names=self.names, obs_intercept=system.obs_offset,
        )  # fmt: skip

    def _outlook(self, inputs: Array) -> Outlook:
        return Outlook(self._panel.system(self._state), inputs, np.zeros((len(inputs), self._y.size)))

    def _forecast_covs(self, inputs: Array) -> Iterator[Array]:
        unknown = np.flatnonzero(self._state["count"] <= 1)
        for cov in super()._forecast_covs(inputs):
            cov[unknown, unknown] = np.inf
            yield cov

    def fit(self, Y: Any, max_iter: int = 500, tol: float = 1e-6) -> Self:
        """Start afresh from the EM fit to a table with gaps, and stand at its end.

        It stops when an iteration adds less than `tol` to the log-likelihood of each value.
        """
        controls, frozen = (checks.integer("max_iter", max_iter, 1), checks.number("tol", tol)), self.frozen
        with self._all_or_nothing():
            self._start((), (), ("grow", "ignore"))
            _, rows, inputs = self._arranged(Y, None)
            if absent := [name for name in self.aggregate or () if name not in self.names]:
                raise InputError(f"aggregate names {absent[0]!r}, which is not in the table")
            if len(rows) < (needed := self.factors * (self.p + 1) + self.p + 3):
                raise InputError(f"the table is too short: it has {len(rows)} rows, and needs at least {needed}")
            if (varying := np.sum(np.fmax.reduce(rows) > np.fmin.reduce(rows))) < self.factors:
                raise InputError(f"{self.factors} factors need as many series that vary, and there are {varying}")
            fit_panel(self._panel, self.names, rows, self._state, *controls)
            self.freeze()
            passes.run(self._family, self._state, rows, inputs, record=False)
            self._state["frozen"] = frozen
        return self
