"""The verbs that all forecasters share."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..statespace import inference
from ..statespace.system import Linear
from ..steps import passes
from .interface.river_base import RiverForecaster
from .interface.types import Horizon, RowLike, Seed, TableLike, Time, TimesLike, Values
from .layout import Laid, report
from .results import Cells, Distribution, Replay, Smoothed, paths, with_cells
from .summary import Parameter, Summary, summarise
from .tables import Names, Table, as_table, matched
from .timed import Timed, without_date

MAX_HORIZON = 1_000_000
NOTHING: Any = object()


class Outlook(NamedTuple):
    """Rows as a linear system at today's parameters, with each row's controls and offsets."""

    system: Linear
    controls: Array
    offsets: Array


@functools.lru_cache(64)
def _no_inputs(horizon: int) -> Array:
    return np.empty((horizon, 0))


class Forecaster(Timed, RiverForecaster):
    """A compiled estimator that follows a feed one row at a time."""

    _work = ""  # the axis by which the family's `ahead` wants a table to work in
    _extra_planes = 0  # that it writes after the deviations: the prediction's shape

    # What a model provides

    def _outlook(self, inputs: Array) -> Outlook:
        """The system that starts at the next row, for coming rows with these inputs."""
        raise NotImplementedError

    def _retrospect(self, inputs: Array) -> Outlook:
        """The system for a table with these inputs, from a start that knows nothing of it."""
        raise NotImplementedError

    def _parameters(self) -> Iterable[Parameter]:
        raise NotImplementedError

    def _headlines(self) -> list[str]:
        """The first lines of the summary."""
        return [type(self).__name__]

    def _covariances(self, inputs: Array, std: Array) -> Array:
        """Of a forecast with these deviations."""
        cov, diagonal = np.zeros((*std.shape, std.shape[1])), np.arange(std.shape[1])
        if std.shape[1] > 1 and len(std):
            cov[:] = list(itertools.islice(self._outlook(inputs).system.forecast_covs(), len(std)))
        cov[:, diagonal, diagonal] = std**2
        return cov

    def _scores(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        """Standard normal paths, correlated as the errors of a forecast are."""
        return self._outlook(inputs).system.deviations(len(inputs), count, rng)

    def _hindsight(self, laid: Laid) -> tuple[Array, Array]:
        """Learn the rows. Returns each cell's mean and deviation, given all of them."""
        out = passes.run(self._family, self._state, laid.rows, laid.inputs, given=laid.given)
        system, controls, offsets = self._retrospect(laid.inputs)
        kept = np.where(out.filled == laid.rows, laid.rows, np.nan)  # less what the gate dropped
        found = inference.smooth(system, kept - offsets, controls)
        std = np.sqrt(np.diagonal(found.channel_covs, axis1=1, axis2=2))
        return found.channels + offsets, np.where(np.isinf(out.std).all(axis=0), np.inf, std)

    # Learning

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

    def learn_one(self, y: RowLike, x: RowLike = None, t: Time | None = None) -> None:
        """Learn the next row: a number, a dict or an array. `x` holds its inputs, and `t` its time."""
        inputs = self._x
        packed = self._y.take(y) and ((x is None and not inputs.size) or inputs.policy == "ignore" or inputs.take(x))
        if t is None:
            if not packed or self._family.learn(self._buffer):
                self._learn_carefully(y, x, None)
        elif not (packed and self._learn_next(t, self._family.learn)):
            self._learn_carefully(y, x, t)

    def learn_many(
        self, Y: TableLike = NOTHING, X: TableLike | None = None, t: TimesLike | None = None, *, y: TableLike = NOTHING
    ) -> None:
        """Learn a table of rows in one compiled call. `y` is river's name for `Y`.

        The time is `t`, which may name a column; or else the index of dates, or the one column of dates.
        """
        laid = self._arranged(one_table(Y, y), X, t)
        passes.run(self._family, self._state, laid.rows, laid.inputs, False, laid.given)

    def replay(self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        return self._replay(self._arranged(Y, X, t))

    def _replay(self, laid: Laid) -> Replay:
        out = passes.run(self._family, self._state, laid.rows, laid.inputs, given=laid.given)
        return self._report(laid.table, out.take(laid.places))

    def _report(self, table: Table, out: passes.Pass) -> Replay:
        return report(self._y, table, out, bool(self._settings.get("gate")))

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

    # Questions

    def predict_one(self, x: RowLike = None) -> Values:
        """The next row, given its inputs."""
        inputs = self._x
        if x is None and inputs.size:
            self._future(1, None)
        quick = (x is None and not inputs.size) or inputs.policy == "ignore" or inputs.take(x)
        if not quick or (first := self._family.predict(self._buffer)) != first:
            inputs.target[:] = self._known_inputs(self._read_inputs(without_date(x)[0]))[0]
            first = self._family.predict(self._buffer)
        y = self._y
        if y.size == 1 and y.kind is dict:
            return {y.names[0]: first}
        return first if y.kind is float else y.give(self._predicted)

    def nowcast(self) -> Values:
        """The latest row, with what was not observed estimated."""
        return self._y.give(self._now)

    def _preview(self, y: Any, x: Any, gate: bool) -> tuple[float, Names, Array]:
        """If this row were next: the root mean square of its whitened errors; the names; and its estimate."""
        inputs = self._x
        packed = self._y.take(y) and ((x is None and not inputs.size) or inputs.policy == "ignore" or inputs.take(x))
        if packed and (score := self._family.trial(self._buffer, gate)) >= 0.0:
            return score, self._y.names, self._previewed
        with self._trial():
            self._enter(y, x)
            return self._family.trial(self._buffer, gate), self._y.names, self._previewed

    def _future(self, horizon: Any, xs: Any) -> Array:
        """The inputs of the coming rows, in slot order."""
        if type(horizon) is int and 0 <= horizon <= 4096 and not self._x.size:
            return _no_inputs(horizon)
        horizon = checks.integer("horizon", self._rows_in(horizon), 0, MAX_HORIZON)
        check_size(4.0 * horizon * (self._y.size + self._x.size), "the horizon")
        inputs = np.full((horizon, self._x.size), np.nan)
        if xs is not None and self._x.size:
            table = self._x.labelled(as_table(xs, self._x.role, self._x.names))
            if (
                table.times
                and self.freq is not None
                and (times := self._timeline(min(horizon, len(table.values)))()[0])
            ):
                table = matched(Table(inputs[: len(times.utc)], None, float, times=times), table, self._x.role)
            given = self._known_inputs(table)[:horizon]
            inputs[: len(given)] = given
        for j, needed in enumerate(self._needed(horizon)):
            if needed > 0 and np.isnan(inputs[:needed, j]).any():
                raise InputError(
                    f"a forecast of {horizon} row(s) needs the next {needed} value(s) of input {self._x.names[j]!r}"
                )
        return inputs

    def _forecast_planes(self, inputs: Array, planes: int) -> Array:
        """The compiled forecast: (planes, horizon, channels)."""
        out, work = np.empty((planes, len(inputs), self._y.size)), inputs
        if planes > 1 and self._work:
            work = np.empty((len(inputs), self._state.sizes[self._work]))
        self._family.forecast(self._buffer, inputs, out, work)
        return out

    def _coming_planes(self, inputs: Array, planes: int) -> Array:
        """The same for the feed's coming rows, between which it may be closed."""
        if (steps := self._open_steps(len(inputs))) is None:
            return self._forecast_planes(inputs, planes)
        check_size(float(planes) * steps[-1] * self._y.size, "the horizon")
        return self._forecast_planes(np.repeat(inputs, np.diff(steps, prepend=0), axis=0), planes)[:, steps - 1]

    def _means(self, horizon: Any, xs: Any) -> Array:
        return self._coming_planes(self._future(horizon, xs), 1)[0]

    def forecast(self, horizon: Horizon, xs: TableLike | None = None) -> list[Any]:
        """A list of the next `horizon` rows, or of those in a duration such as "36h". `xs` holds their inputs."""
        if type(horizon) is int and horizon == 1 and not self._x.size and self._open_steps(1) is None:
            return [self.predict_one()]
        return self._y.give_many(self._means(horizon, xs))

    def forecast_dist(self, horizon: Horizon, xs: TableLike | None = None) -> Distribution:
        """The same rows, with their uncertainty and their times."""
        return self._distribution(self._future(horizon, xs))

    def _distribution(self, inputs: Array) -> Distribution:
        out = self._coming_planes(inputs, 2 + self._extra_planes)
        std, shape = out[1], out[2:] if self._extra_planes else None
        covariance = self._covariances_later(inputs, std)
        return Distribution.of(out[0], std, self._y.names, covariance, self._timeline(len(inputs)), shape)

    def _covariances_later(self, inputs: Array, std: Array) -> Callable[[], Array]:
        """They are seldom wanted, so only the state's numbers are kept for them."""
        members, block = self.__dict__.copy(), self._block.copy()

        def covariances() -> Array:
            check_size(float(std.size) * std.shape[1], "the horizon")
            twin, state = object.__new__(type(self)), members["_state"].copy()
            twin.__dict__.update(members)
            state.block[:] = block
            twin._move_to(state)
            return twin._covariances(inputs, std)

        return covariances

    def sample(
        self,
        horizon: Horizon,
        count: int = 1,
        seed: Seed = None,
        xs: TableLike | None = None,
    ) -> Array:
        """`count` joint paths of the next rows: (count, horizon, channels)."""
        return self._sample(self._future(horizon, xs), count, seed)

    def _sample(self, inputs: Array, count: int, seed: Seed) -> Array:
        check_size(4.0 * checks.integer("count", count) * len(inputs) * self._y.size, "the sample")
        dist = self._distribution(inputs)
        if not dist.mean.size:
            return np.empty((count, *dist.mean.shape))
        if (unknown := np.isinf(dist.std).any(axis=0)).all():
            raise ValueError("too little is known yet to draw paths: every forecast has infinite variance")
        with np.errstate(invalid="ignore"):
            found = paths(dist, self._scores(inputs, count, np.random.default_rng(seed)))
        return np.where(unknown & np.isinf(dist.std), np.nan, found)

    def smooth(self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None) -> Smoothed:
        """Fill a table's gaps from both sides. A copy learns the table, and this model is unchanged."""
        twin = self._on_grid(self.freq)
        laid = twin._filled_table(Y, X, t)
        return twin._smoothed(laid, *twin._hindsight(laid))

    def _filled_table(self, Y: Any, X: Any, t: Any, **options: Any) -> Laid:
        laid = self._arranged(Y, X, t, **options)
        if not laid.rows.size:
            raise InputError("the table has no rows")
        return laid

    def _smoothed(self, laid: Laid, mean: Array, std: Array, state: Any = None, state_cov: Any = None) -> Smoothed:
        table, seen = laid.table, ~np.isnan(laid.rows)
        mean, std = (
            self._y.select(table, laid.back(part))
            for part in (np.where(seen, laid.rows, mean), np.where(seen, 0.0, std))
        )
        found = Cells(
            table.names or self.names,
            table.times,
            table.wrap,
            table.values.copy(),
            mean,
            mean,
            std,
            None,
            table.backend,
        )
        return with_cells(Smoothed(state, state_cov, table.wrap(mean), table.wrap(std)), found)

    def summary(self) -> Summary:
        """Parameters with standard errors, each channel's values and gaps, and whether its innovations look white."""
        latest, grid = self._timeline(0, first=0)()[0], self._clock.grid
        facts = [f"{self._state['rows']:,.0f} rows", *[f"a step of {grid}"] * bool(grid)]
        facts += [f"up to {latest.labels()[0]}"] if latest else []
        facts += [f"log-likelihood {self.loglik:.6g}"] * math.isfinite(self.loglik) + ["frozen"] * self.frozen
        title, *rest = self._headlines()
        return summarise(
            [f"{title}: {', '.join(facts)}", *rest], self.names, self._state, self._parameters() if self.names else ()
        )


def one_table(Y: Any, y: Any) -> Any:
    if (Y is NOTHING) == (y is NOTHING):
        raise TypeError("learn_many needs one table of rows, as Y or as y")
    return y if Y is NOTHING else Y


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
