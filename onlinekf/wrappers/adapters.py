"""Three adapters that put a forecaster anywhere in a river pipeline."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import base

from .. import registry
from ..stream import protocol
from ..stream.estimator import Saved
from ..stream.forecaster import Forecaster
from ..stream.tables import as_row
from .nowcaster import Nowcaster


class _Adapter(Saved):
    def __init__(self, model: Any) -> None:
        if not isinstance(model, Forecaster | Nowcaster):
            raise TypeError(f"model must be one of onlinekf's forecasters, not {model!r}")
        self.model: Any = model

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": registry.public("VARMA")()}


class Imputer(_Adapter, base.Transformer):
    """A transformer that fills in missing features, from their past and from those that are present.

    A pipeline transforms a row both before and after learning it, and gets the same answer both times: a
    row equal to the one just learnt is taken to be that row, once. Features never observed are left out.

    Examples
    --------
    >>> from onlinekf import VARMA
    >>> imputer = Imputer(VARMA())
    >>> for _ in range(10):
    ...     imputer.learn_one({"a": 7.0, "b": 1.0})
    >>> imputer.transform_one({"b": 1.0})
    {'a': 7.0, 'b': 1.0}
    """

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._learnt: dict[Any, float] | None = None
        self._seen: dict[Any, None] = {}

    def _dump(self) -> dict[str, Any]:
        return {"learnt": copy.copy(self._learnt), "seen": tuple(self._seen)}

    def _load(self, state: dict[str, Any]) -> None:
        self._learnt, self._seen = state["learnt"], dict.fromkeys(state["seen"])

    def _present(self, x: Any) -> dict[Any, float]:
        row = as_row(dict(x), "channel", ())
        return {name: value for name, value in zip(x, row.values[0].tolist(), strict=True) if value == value}

    def learn_one(self, x: dict[Any, Any]) -> None:
        present, core = self._present(x), protocol.core(self.model)
        if not self._seen and core.state["rows"]:  # a model that came trained
            self._seen = dict.fromkeys(core.channels.names)
        self.model.learn_one(present)
        self._learnt = present
        self._seen |= dict.fromkeys(name for name in core.channels.names if name in present)

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        present, core = self._present(x), protocol.core(self.model)
        just_learnt, self._learnt = self._learnt == present, None
        seen = self._seen or (core.channels.names if core.state["rows"] else ())
        if all(name in present for name in seen):
            return present
        if just_learnt:
            estimates = core.model.nowcast()
        else:
            with core.trial():
                core.model.learn_one(present)
                estimates = core.model.nowcast()
        return {name: estimates[name] for name in seen} | present


class OneStep(_Adapter, base.Regressor):
    """A regressor whose prediction is the forecaster's next row, for `progressive_val_score`.

    The features go to the forecaster as its inputs.
    """

    def learn_one(self, x: Any, y: Any) -> None:
        self.model.learn_one(y, x)

    def predict_one(self, x: Any) -> Any:
        return self.model.predict_one({} if x is None else x)


class Surprise(_Adapter, base.AnomalyDetector):
    """An anomaly detector. A row's score is the root mean square of its standardised innovation.

    Ordinary rows score about 1. Channels that are missing, or cannot be predicted yet, do not count.
    """

    def learn_one(self, x: Any) -> None:
        self.model.learn_one(x)

    def score_one(self, x: Any) -> float:
        core = protocol.core(self.model)
        row = as_row(x, "channel", core.channels.names)
        with core.trial():
            core.admit(row, core.read_inputs(None))
            values = core.channels.arrange(row)[0]
            expected = core.distribution(np.full((1, core.inputs.size), np.nan))
        used = ~np.isnan(values) & np.isfinite(expected.std[0])
        error, std = (values - expected.mean[0])[used], expected.std[0][used]
        if np.any(error[std == 0]):
            return math.inf  # a channel that had never moved has
        if not (moving := std > 0).any():
            return 0.0
        z, std = error[moving] / std[moving], std[moving]
        corr = expected.cov[0][np.ix_(used, used)][np.ix_(moving, moving)] / std / std[:, None]
        return math.sqrt(max(0.0, z @ np.linalg.lstsq(corr, z, rcond=1e-12)[0]) / len(z))
