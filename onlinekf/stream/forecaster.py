"""The verbs that all forecasters share."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from river.time_series import base

from .. import checks
from ..errors import InputError
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..statespace import passes
from ..statespace.system import Linear
from .estimator import Compiled
from .results import Distribution, Replay
from .tables import Names, Table, as_table

MAX_HORIZON = 1_000_000


class Outlook(NamedTuple):
    """The coming rows as a linear system at today's parameters, with each row's controls and offsets."""

    system: Linear
    controls: Array
    offsets: Array


class Forecaster(Compiled, base.Forecaster):
    """A compiled estimator that follows a feed one row at a time."""

    def _outlook(self, inputs: Array) -> Outlook:
        """The system that starts at the next row, for coming rows with these inputs."""
        raise NotImplementedError

    def _forecast_covs(self, inputs: Array) -> Iterator[Array]:
        return self._outlook(inputs).system.forecast_covs()

    @property
    def names(self) -> Names:
        """The channels, in the order of every array that this model returns."""
        return self._y.names

    @property
    def loglik(self) -> float:
        """The log-likelihood of all rows so far."""
        return self._state["loglik"]

    @property
    def frozen(self) -> bool:
        return bool(self._state["frozen"])

    def freeze(self) -> None:
        """Stop learning parameters. Filtering goes on."""
        self._state["frozen"] = 1.0

    def unfreeze(self) -> None:
        """Resume learning parameters."""
        self._state["frozen"] = 0.0

    def learn_one(self, y: Any, x: Any = None) -> None:
        """Learn the next row: a number, a dict or an array. `x` holds its inputs."""
        inputs = self._x
        packed = self._y.take(y) and ((x is None and not inputs.size) or inputs.policy == "ignore" or inputs.take(x))
        refused = not packed or self._family.learn(self._buffer)
        if refused:
            self._enter(y, x)
            self._family.learn(self._buffer)

    def predict_one(self, x: Any = None) -> Any:
        """The next row, given its inputs."""
        inputs = self._x
        if x is None and inputs.size:
            self._future(1, None)
        quick = (x is None and not inputs.size) or inputs.policy == "ignore" or inputs.take(x)
        if not quick or (first := self._family.predict(self._buffer)) != first:
            inputs.target[:] = self._known_inputs(self._read_inputs(x))[0]
            first = self._family.predict(self._buffer)
        return first if self._y.kind is float else self._y.give(self._predicted)

    def nowcast(self) -> Any:
        """The latest row, with what was not observed estimated."""
        return self._y.give(self._now)

    def _arranged(self, Y: Any, X: Any) -> tuple[Table, Array, Array]:
        rows, inputs = self._read_tables(Y, X)
        self._admit(rows, inputs)
        return rows, self._y.arrange(rows), self._x.arrange(inputs)

    def learn_many(self, Y: Any, X: Any = None) -> None:
        """Learn a table of rows in one compiled call."""
        _, rows, inputs = self._arranged(Y, X)
        passes.run(self._family, self._state, rows, inputs, record=False)

    def replay(self, Y: Any, X: Any = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        table, rows, inputs = self._arranged(Y, X)
        return self._report(table, passes.run(self._family, self._state, rows, inputs))

    def _report(self, table: Table, out: passes.Pass) -> Replay:
        dropped = None
        if self._settings.get("gate"):
            filled = self._y.dress(table._replace(wrap=np.asarray), out.filled)
            dropped = ~np.isnan(table.values) & (filled != table.values)
            dropped = dropped[:, 0] if table.kind is float else dropped
        predicted, std, filled = (self._y.dress(table, values) for values in out[:3])
        return Replay(predicted, std, filled, float(out.logliks.sum()), dropped)

    def _future(self, horizon: int, xs: Any) -> Array:
        """The inputs of the coming rows, in slot order."""
        checks.integer("horizon", horizon, 0, MAX_HORIZON)
        check_size(4.0 * horizon * (self._y.size + self._x.size), "the horizon")
        inputs = np.full((horizon, self._x.size), np.nan)
        if xs is not None and self._x.size:
            given = self._known_inputs(as_table(xs, self._x.role, self._x.names))[:horizon]
            inputs[: len(given)] = given
        for j, needed in enumerate(self._needed(horizon)):
            if needed > 0 and np.isnan(inputs[:needed, j]).any():
                raise InputError(
                    f"a forecast of {horizon} row(s) needs the next {needed} value(s) of input {self._x.names[j]!r}"
                )
        return inputs

    @contextlib.contextmanager
    def _trial(self) -> Iterator[None]:
        """Whatever is learnt inside is undone."""
        snapshot = self._snapshot()
        try:
            yield
        finally:
            self._rewind(snapshot)

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Whatever is learnt inside is undone if it raises."""
        snapshot = self._snapshot()
        try:
            yield
        except BaseException:
            self._rewind(snapshot)
            raise

    def _forecast_means(self, inputs: Array) -> Array:
        with self._trial():
            self.freeze()
            rows = np.full((len(inputs), self._y.size), np.nan)
            return passes.run(self._family, self._state, rows, inputs).predicted

    def _means(self, horizon: int, xs: Any) -> Array:
        return self._forecast_means(self._future(horizon, xs))

    def forecast(self, horizon: int, xs: Any = None) -> list[Any]:
        """A list of the next `horizon` rows. `xs` holds their inputs."""
        if horizon == 1 and type(horizon) is int and not self._x.size:
            return [self.predict_one()]
        return [self._y.give(row) for row in self._means(horizon, xs)]

    def forecast_dist(self, horizon: int, xs: Any = None) -> Distribution:
        """The means and covariances of the next `horizon` rows."""
        return self._distribution(self._future(horizon, xs))

    def _distribution(self, inputs: Array) -> Distribution:
        horizon, n = len(inputs), self._y.size
        check_size(float(horizon) * n * n, "the horizon")
        cov = np.zeros((horizon, n, n))
        if cov.size:
            cov[:] = list(itertools.islice(self._forecast_covs(inputs), horizon))
        return Distribution(self._forecast_means(inputs), cov, self.names)


class Gated(Forecaster):
    """A forecaster with an optional outlier gate."""

    @property
    def dropped(self) -> dict[Any, float]:
        """The values that the gate dropped from the latest row, by channel."""
        values = self._state["dropped"].tolist() if self._settings["gate"] else []
        return {name: value for name, value in zip(self.names, values, strict=False) if value == value}

    @property
    def dropped_count(self) -> int:
        """How many values the gate has dropped."""
        return int(self._state["drops"])
