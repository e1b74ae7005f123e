"""`DynamicFactor`: a few common factors behind a wide, ragged panel."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np

from ... import checks
from ...errors import InputError
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace.description import StateSpace
from ...statespace.dynamics import started_stationary
from ...statespace.likelihood import warn_of_trends
from ...steps import passes
from ...stream.forecaster import Forecaster, Outlook
from ...stream.interface.saved import Setting
from ...stream.interface.types import Freq, TableLike, TimesLike
from ...stream.layout import Laid
from ...stream.summary import Parameter
from ...stream.tables import Names
from . import learning as factor
from .fit import fit_panel, varying_series
from .selection import MOST_FACTORS, choose_factors, rows_needed
from .structure import Panel


class DynamicFactor(Forecaster):
    """Each series is a level, plus loadings times factors that follow a VAR(p), plus an AR(1) of its own.

    `fit` it on history; it then streams, adapting by online EM unless frozen. It can also start cold.

    Parameters
    ----------
    factors, p
        The number of factors, and the order of their autoregression. With "auto", `fit` chooses the number, which
        `loadings` then shows; until then there is one.
    aggregate
        For each slower series, (kind, periods). Its value stands in the last of those periods, and is their
        "sum", "mean" or "last" value, or the "growth" of their mean over that of the periods before.
    forgetting
        Each row multiplies the weight of the past by this.
    freq
        The period of a row, such as "15min", "h", "B", "M" or a timedelta, or "infer". Rows are then put in
        the order of their times, and skipped periods are gaps. With None, each row is one step.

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
        factors: int | Literal["auto"] = 1,
        p: int = 1,
        aggregate: Mapping[Any, tuple[str, int]] | None = None,
        *,
        forgetting: float = 1.0,
        freq: Freq = None,
    ) -> None:
        self._settings = {}
        self._set_freq(freq)
        self.factors = (
            factors if isinstance(factors, str) and factors == "auto" else checks.integer("factors", factors, 1)
        )
        self.p = checks.integer("p", p, 1)
        if aggregate is not None and not isinstance(aggregate, Mapping):
            raise TypeError(f"aggregate must be a dict of (kind, periods) by series, not {aggregate!r}")
        self.aggregate, self.forgetting = None if aggregate is None else dict(aggregate), forgetting
        self._set_factors(1 if isinstance(self.factors, str) else self.factors)
        self._start((), (), ("grow", "ignore"))

    def _set_factors(self, count: int) -> None:
        self._panel = Panel(count, self.p, self.aggregate or {})

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"factors": self._panel.r}

    def _load(self, state: dict[str, Any]) -> None:
        if self.factors == "auto":
            self._set_factors(checks.integer("factors", state["factors"], 1, MOST_FACTORS))
        super()._load(state)

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        return self._panel.pack(channels)

    @property
    def loadings(self) -> Array:
        """(series, factors), in each series' own unit. A slow series' are those of its hidden fast series."""
        return self._state["loadings"].copy()

    @property
    def state(self) -> Array:
        """The factors at the latest row."""
        return self._state["mean"][self._panel.first :][: self._panel.r].copy()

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

    def _retrospect(self, inputs: Array) -> Outlook:
        return Outlook(started_stationary(self._panel.system(self._state)), inputs, np.zeros(self._y.size))

    def _headlines(self) -> list[str]:
        return [f"DynamicFactor({self._panel.r}, {self.p})", "Standard errors take the factors as given."]

    def _parameters(self) -> Iterable[Parameter]:
        state, r = self._state, self._panel.r
        for name, loadings, rho, sigma, terms, sums in zip(
            self.names, self.loadings, state["rho"], state["sigma"], np.maximum(state["terms"], 1),
            state["sums"].reshape(self._y.size, 3, r + 1, 2 * r + 2), strict=True,
        ):  # fmt: skip
            cross, lagged = sums[0, :r, r + 1 : -1], sums[1, :r, r + 1 : -1]
            information = sums[0, :r, :r] - rho * (cross + cross.T) + rho**2 * lagged + sums[2, :r, :r]
            errors = np.linalg.pinv(information, hermitian=True).diagonal()
            for k in range(r):
                yield (
                    f"loading[{name}, {k + 1}]",
                    loadings[k],
                    sigma * math.sqrt(errors[k]) if errors[k] > 0 else math.inf,
                )
            yield f"own ar1[{name}]", rho, math.sqrt((1 - rho**2) / terms)
            yield f"own deviation[{name}]", sigma, sigma / math.sqrt(2 * terms)

    def fit(self, Y: TableLike, max_iter: int = 500, tol: float = 1e-6, t: TimesLike | None = None) -> Self:
        """Start afresh from the EM fit to a table with gaps, and stand at its end.

        It stops when an iteration adds less than `tol` to the log-likelihood of each value.
        """
        controls = checks.integer("max_iter", max_iter, 1), checks.number("tol", tol)
        frozen, panel = self.frozen, self._panel
        Y = list(Y) if isinstance(Y, Iterator) else Y  # it may be read twice
        try:
            with self._all_or_nothing():
                if self.factors == "auto":
                    self._set_factors(1)
                    with warnings.catch_warnings(action="ignore"):  # the fit itself will say it all
                        rows = self._table_to_fit(Y, t).rows
                    if varying_series(rows):
                        self._set_factors(choose_factors(self.p, self.aggregate or {}, self.names, rows, *controls))
                laid = self._table_to_fit(Y, t)
                if varying_series(laid.rows):  # else there is nothing to fit, and streaming learns the levels
                    fit_panel(self._panel, self.names, laid.rows, self._state, *controls)
                    self.freeze()
                passes.run(self._family, self._state, laid.rows, laid.inputs, record=False)
                self._state["frozen"] = frozen
        except BaseException:
            self._panel = panel
            raise
        return self

    def _table_to_fit(self, Y: Any, t: Any) -> Laid:
        """Start afresh, and check a table."""
        self._start((), (), ("grow", "ignore"))
        self._forget_time()
        laid, factors = self._arranged(Y, None, t), self._panel.r
        if absent := [name for name in self.aggregate or () if name not in self.names]:
            raise InputError(f"aggregate names {absent[0]!r}, which is not in the table")
        if len(laid.rows) < (needed := rows_needed(factors, self.p)):
            raise InputError(f"the table is too short: it has {len(laid.rows)} rows, and needs at least {needed}")
        if 0 < (varying := varying_series(laid.rows)) < factors:
            raise InputError(f"{factors} factors need as many series that vary, and there are {varying}")
        warn_of_trends(self.names, laid.rows)
        return laid
