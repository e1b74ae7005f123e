"""`RLS`: recursive least squares."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
from river import base, proba

from ... import checks
from ...errors import InputError
from ...linalg.factors import coefficient_variances
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...steps import passes
from ...stream.estimator import Compiled
from ...stream.frames import as_frame, as_series
from ...stream.interface.saved import Setting
from ...stream.interface.types import ByTarget, Filled, RowLike, TableLike
from ...stream.results import Cells, Replay, with_cells
from ...stream.tables import Names, Table, as_row, as_table, in_order, matched, to_float
from . import kernel as rls


class RLS(Compiled, base.MiniBatchRegressor):
    """Linear regression by recursive least squares, on a triangular factor.

    A missing feature counts as zero, and a new one gets a weight when it first appears. A row whose target
    is missing teaches nothing. With a dict of targets, each gets a regression of its own.

    Parameters
    ----------
    forgetting
        Each row multiplies the weight of the past by this. A feature that stands still stops being
        forgotten once a thousandth of its information is left.
    drift
        Makes the weights a random walk, whose steps have this variance, in units of the noise variance.
    prior_variance
        The weights' variance before any row, in units of the noise variance. Infinity is exact least squares.
    fit_intercept
        Whether there is a constant term.

    Examples
    --------
    >>> model = RLS()
    >>> for x in range(5):
    ...     model.learn_one({"x": x}, 1 + 2 * x)
    >>> round(model.predict_one({"x": 10}), 9)
    21.0
    """

    forgetting = Setting(0, 1, "(]")
    drift = Setting(0, math.inf, "[)")
    _family = rls.FAMILY
    _roles = "target", "feature"
    _input_start = 1  # the sample weight

    def __init__(
        self, forgetting: float = 1.0, drift: float = 0.0, prior_variance: float = math.inf, fit_intercept: bool = True
    ) -> None:
        self._settings = {}
        self._targets: dict[Hashable, RLS] = {}
        self.forgetting, self.drift = forgetting, drift
        self.prior_variance = checks.number("prior_variance", prior_variance, 0, math.inf, "(]")
        self.fit_intercept = checks.flag("fit_intercept", fit_intercept)
        self._start(("y",), (), ("fixed", "grow"))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        d = 1 + len(inputs)
        check_size(5.0 * d * d)
        columns = [*range(d), "target"]
        state = Packed(rls.FAMILY.layout, {"channel": 1, "input": d, "column": columns, "wide": 2 * d + 1})
        state["intercept"] = self.fit_intercept
        state["information"][not self.fit_intercept :] = 1.0 / self.prior_variance
        return state

    def _use(self, state: Packed, y: Any, x: Any) -> None:
        super()._use(state, y, x)
        self._target, self._weight, self._take = state["y"].data, state["x"].data, x.take

    def _states(self) -> list[Packed]:
        for model in self._targets.values():
            model._settings.update(self._settings)
        return super()._states() + [model._state for model in self._targets.values()]

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"targets": dict(self._targets)}

    def _load(self, state: dict[str, Any]) -> None:
        super()._load(state)
        self._targets = dict(state["targets"])

    def learn_one(self, x: RowLike, y: RowLike, w: float = 1.0) -> None:
        """Learn from features `x` and a target `y`, or a dict of targets, with sample weight `w`."""
        try:
            self._target[0] = y
            self._weight[0] = w
            if w >= 0.0 and not self._targets and self._take(x) and not self._family.learn(self._buffer):
                return
        except (TypeError, ValueError, OverflowError):
            pass
        weight = checks.number("the sample weight w", w, 0, 1e100)
        targets, features = as_row(y, "target", ("y",)), self._read_inputs(x)
        for model, column in self._assign(targets, features):
            model._x.target[:] = model._x.arrange(features)[0]
            model._target[0], model._weight[0] = column[0], weight
            model._family.learn(model._buffer)

    def _assign(self, targets: Table, features: Table) -> list[tuple["RLS", Array]]:
        """Each regression with its column of targets, with room made for the features."""
        single = Table(np.empty((1, 1)), None, float)
        if not self._targets and targets.values.shape[1] <= 1 and targets.kind is not dict:
            self._admit(single, features)
            return [(self, targets.values[:, 0] if targets.values.size else np.full(len(targets.values), np.nan))]
        if self._state["learnt"]:
            raise InputError(f"wrong shape: this model has one target, not {targets.names or 'several'}")
        names = targets.names
        if names is None:
            names = tuple(self._targets) or tuple(range(targets.values.shape[1]))
            if len(names) != targets.values.shape[1]:
                raise InputError(f"wrong shape: this model has the targets {names!r}")
        self._admit(single, features)
        for name in in_order(set(names) - self._targets.keys()):
            self._targets[name] = self.clone()
        self._y.kind = dict if targets.names is not None else np.ndarray
        columns = dict(zip(names, targets.values.T, strict=True))
        for model in self._targets.values():
            model._admit(single, Table(np.empty((1, self._x.size)), self._x.names, self._x.kind))
            if model._x.names != self._x.names and features.names is None:
                raise InputError("features must be named once targets have appeared at different times")
        absent = np.full(len(targets.values), np.nan)
        return [(model, columns.get(name, absent)) for name, model in self._targets.items()]

    def predict_one(self, x: RowLike) -> float | ByTarget:
        """The prediction at features `x`: a number, or one for each target."""
        if not self._targets and self._take(x) and (value := self._family.predict(self._buffer)) == value:
            return value
        if self._targets:
            values = {name: model.predict_one(x) for name, model in self._targets.items()}
            return np.array([*values.values()]) if self._y.kind is np.ndarray else values
        self._weight[0], self._x.target[:] = 1.0, self._known_inputs(self._read_inputs(x))[0]
        return self._family.predict(self._buffer)

    def predict_dist_one(self, x: RowLike) -> proba.Gaussian | ByTarget:
        """The predictive `river.proba.Gaussian`, with the uncertainty of the noise and of the weights.

        river has no infinite deviation, so one that is not known yet is 1e150.
        """
        if self._targets:
            return {name: model.predict_dist_one(x) for name, model in self._targets.items()}
        mean = self.predict_one(x)
        return proba.Gaussian._from_state(n=1, m=mean, var=min(rls.deviation(self._buffer), 1e150) ** 2, ddof=0)

    def predict_many(self, X: TableLike) -> Filled:
        """Predictions for a table of features: a series for a frame, else an array; a column per target."""
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        features = self._x.labelled(as_table(X, "feature", self._x.names))
        columns = {
            name: np.nan_to_num(model._known_inputs(features)) @ model._state["weights"][1:] + model.intercept
            for name, model in (self._targets or {"y": self}).items()
        }
        if isinstance(frame, nw.DataFrame):
            like, values = (str(frame.implementation), features.index), np.column_stack([*columns.values()])
            return as_frame(*like, tuple(columns), {}, values) if self._targets else as_series(*like, "y", values)
        return np.column_stack([*columns.values()]) if self._targets else columns["y"]

    def _step_inputs(self, inputs: Array, w: Any = 1.0) -> Array:
        """The kernel's X: the sample weights, then the features in slot order."""
        weighted = np.empty((len(inputs), 1 + self._x.size))
        weighted[:, 0], weighted[:, 1:] = w, inputs
        return weighted

    def _check_stack(self, xs: bool = True) -> None:
        if self._targets:
            raise TypeError("prototype must be an RLS with one target")
        super()._check_stack(xs)

    def _weights(self, targets: Table, w: Any) -> Array:
        weights = as_table(w, "sample weight", ("w",))
        return (weights if weights.index is None else matched(targets, weights, "sample weight")).values

    def _run(self, X: Any, y: Any, w: Any, record: bool) -> tuple[Table, list[passes.Pass]]:
        targets, features = self._read_tables(y, X)
        weights = to_float(w, "sample weight", "w") if np.ndim(w) == 0 else self._weights(targets, w)
        if np.ndim(weights) and np.shape(weights) != (len(targets.values), 1) or not np.all(weights >= 0):
            raise InputError("the sample weights w must be one number, or one for each row, and not negative")
        results = {}
        for model, column in self._assign(targets, features):
            inputs = model._step_inputs(model._x.arrange(features), np.ravel(weights))
            results[id(model)] = passes.run(self._family, model._state, column[:, None].copy(), inputs, record)
        models = [self._targets[name] for name in targets.names or self._targets] if self._targets else [self]
        return targets, [results[id(model)] for model in models]

    def learn_many(self, X: TableLike, y: TableLike, w: float | TableLike = 1.0) -> None:
        """Learn a table of rows in one compiled call. `w` is one sample weight, or one for each row."""
        self._run(X, y, w, record=False)

    def replay(self, X: TableLike, y: TableLike, w: float | TableLike = 1.0) -> Replay:
        """Learn like `learn_many`, and return the prediction made before each row."""
        targets, results = self._run(X, y, w, record=True)
        predicted, std, filled = (np.hstack([out[i] for out in results]) for i in range(3))
        loglik, names = (
            float(sum(out.logliks.sum() for out in results)),
            targets.names or tuple(self._targets) or ("y",),
        )
        replay = Replay(targets.wrap(predicted), targets.wrap(std), targets.wrap(filled), loglik)
        return with_cells(replay, Cells(names, targets.times, targets.wrap, targets.values, filled, predicted, std))

    def _each(self, attribute: str) -> Mapping[Hashable, Any]:
        return {name: getattr(model, attribute) for name, model in self._targets.items()}

    @property
    def weights(self) -> dict[Hashable, float] | ByTarget:
        """The weight of each feature. With a dict of targets, this and the next four are dicts by target."""
        return self._each("weights") or dict(zip(self._x.names, self._state["weights"][1:].tolist(), strict=True))

    @property
    def intercept(self) -> float | ByTarget:
        return self._each("intercept") or float(self._state["weights"][0])

    @property
    def noise_variance(self) -> float | ByTarget:
        """The residual sum of squares over its degrees of freedom; infinite while there are none."""
        rss, dof = self._state["rss"], self._state["dof"]
        return self._each("noise_variance") or (rss / dof if dof > 0 else math.inf)

    def _errors(self) -> list[float]:
        variances = coefficient_variances(self._state["information"], self._state["triangle"]).tolist()
        return [math.sqrt(v * self.noise_variance) if v < math.inf else v for v in variances]

    @property
    def stderr(self) -> dict[Hashable, float] | ByTarget:
        """The standard error of each feature's weight."""
        return self._each("stderr") or dict(zip(self._x.names, self._errors()[1:], strict=True))

    @property
    def intercept_stderr(self) -> float | ByTarget:
        return self._each("intercept_stderr") or (self._errors()[0] if self.fit_intercept else 0.0)
