"""`Bank`: one model for each of many keys, in stacked arrays."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Generic, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from ... import checks, registry
from ...errors import InputError
from ...runtime.pointers import Array
from ...steps.passes import Pass
from ...stream.access.facts import innermost
from ...stream.access.stack import Stack
from ...stream.estimator import Compiled
from ...stream.interface.saved import Checked, Saved
from ...stream.interface.types import Freq, Horizon, TableLike, TimesLike
from ...stream.layout import Laid, report
from ...stream.results import Replay
from ...stream.tables import Names, Table
from ...stream.time.calendar import Frequency
from ..monitor.monitor import Monitor, go_silent
from ..monitor.results import Alarm, Incident, Watched
from .clocks import KeyClocks, checked_duration
from .keys import Keys, key_list, long_frame, read_keys
from .members import Steps, members_of
from .results import Forecasts

Model = TypeVar("Model", bound=Compiled | Monitor)
Default = TypeVar("Default")


class Bank(Saved, Generic[Model]):
    """A copy of `prototype` for each key, made when the key first appears. All keys share the channels.

    Parameters
    ----------
    prototype
        An `RLS` with one target, a forecaster, or a `Monitor`. It may have learnt already.
    threads
        How many threads share out the keys during a call.
    on_error
        With "raise", a bad row refuses the whole call. With "skip", that row alone is left out, its results
        are NaN, and it is listed in `rejected`.
    expire
        A duration such as "7D", or a number if times are numbers. A key that has had no row for longer than
        this, by the newest time of any key, is forgotten.

    Examples
    --------
    >>> from onlinekf import VARMA
    >>> bank = Bank(VARMA())
    >>> bank.learn_many(["a", "b"] * 5, [7.0, 2.0] * 5)
    >>> bank.forecast(1)[0, :, 0], bank["b"].predict_one()
    (array([7., 2.]), 2.0)
    """

    threads = Checked(functools.partial(checks.integer, least=1, most=1024))
    on_error = Checked(functools.partial(checks.choice, options=("raise", "skip")))
    expire = Checked(checked_duration)
    _free = frozenset({"rejected"})

    def __init__(self, prototype: Model, *, threads: int = 1, on_error: str = "raise", expire: Freq = None) -> None:
        if not isinstance(prototype, Compiled | Monitor):
            raise TypeError(
                f"prototype must be an RLS with one target, a forecaster that is no wrapper, or a Monitor, "
                f"not {prototype!r}"
            )
        self._stack = Stack(copy.deepcopy(innermost(prototype)))
        self.prototype, self.threads = prototype, threads
        self.on_error, self.expire = on_error, expire
        self._clocks, self._key_name = KeyClocks(), "key"
        self._rejected_rows: list[int] = []
        self.rejected: list[tuple[Hashable, InputError]] = []  # the latest call's
        self._members = members_of(prototype, self._stack)
        self._slots: dict[Hashable, int] = {}

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"prototype": registry.public("VARMA")()}

    def _inner(self) -> Any:
        return self._stack.model

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"threads", "on_error", "expire"}

    def _places(self) -> Array:
        return np.fromiter(self._slots.values(), np.int64, len(self._slots))

    def _dump(self) -> dict[str, Any]:
        found = self._stack.dump(self._places()) | self._members.dump()
        return found | {"keys": list(self._slots), "clocks": self._clocks.dump(), "key_name": self._key_name}

    def _load(self, state: dict[str, Any]) -> None:
        if type(state["model"]) is not type(innermost(self.prototype)):
            raise ValueError("the keys' model is not the prototype's")
        self._slots = dict(zip(state["keys"], itertools.count()))
        self._stack = Stack.load(state, len(self._slots))
        self._members = members_of(self.prototype, self._stack)
        if state.get("version", 1) > 1:
            self._clocks.load(state["clocks"], self._stack)
            self._key_name = state["key_name"]
            self._members.load(state)

    @property
    def names(self) -> Names:
        """The channels, in the order of every array that the bank returns."""
        return self._stack.stepper().channels.names

    def keys(self) -> list[Hashable]:
        """The keys, in the order of their first rows."""
        return list(self._slots)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._slots)

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def __getitem__(self, key: Hashable) -> Model:
        """A standalone copy of a key's model."""
        return self._members.standalone(key, self._stack.standalone(self._slots[key], self._clocks.own.get(key)))

    def get(self, key: Hashable, default: Default = None) -> Model | Default:  # type: ignore[assignment]
        """The same, or `default` if there is no such key."""
        return self[key] if key in self._slots else default

    def __delitem__(self, key: Hashable) -> None:
        """Forget a key. If it comes again, it starts afresh."""
        self._stack.remove(self._slots.pop(key))
        self._clocks.own.pop(key, None)
        self._members.forget(key)

    @property
    def alarms(self) -> list[Alarm]:
        """Those that a bank of monitors raised in the latest call. Each names its `key`."""
        return list(self._members.latest.alarms) if self._members.latest else []

    @property
    def active(self) -> list[Alarm]:
        """Those whose faults are still going on."""
        return [alarm for watch in self._members.watches() for alarm in watch.active.values()]

    @property
    def incidents(self) -> list[Incident]:
        """Each key's, as a monitor lists them. Each names its `key`, and numbers count within a key."""
        return [incident for watch in self._members.watches() for incident in watch.incidents.listed()]

    def freeze(self) -> None:
        """Stop every key, and those to come, from learning parameters."""
        self._members.set_frozen(1.0)

    def unfreeze(self) -> None:
        self._members.set_frozen(0.0)

    def _refuse(self, keys: list[Any], rejects: dict[int, InputError]) -> list[tuple[Hashable, InputError]]:
        rejected = [(keys[t % len(keys)], error) for t, error in sorted(rejects.items())]
        if rejected and self.on_error == "raise":
            raise type(rejected[0][1])(f"key {rejected[0][0]!r}: {rejected[0][1]}")
        return rejected

    def _read(
        self, keys: list[Any], count: int, Y: Any, X: Any, t: Any, rejects: dict[int, InputError]
    ) -> tuple[Table, Table]:
        """Check `count` rows, whose keys repeat `keys`. Bad ones join the `rejects`."""
        table, inputs = self._stack.read(Y, X, rejects, t)
        if len(table.values) != count:
            raise InputError(f"wrong length: there are {count} keys for {len(table.values)} rows")
        self._refuse(keys, rejects)
        return self._members.checked(table), inputs

    def _find(self, keys: list[Hashable]) -> Array:
        """The slots of distinct keys. New ones get numbers beyond the stack, until they are placed."""
        beyond = len(self._stack.blocks)
        slots = np.fromiter(map(self._slots.get, keys, itertools.count(beyond)), np.int64, len(keys))
        self._stack.check_room(len(self) + int(np.count_nonzero(slots >= beyond)))
        return slots

    def _place(self, keys: list[Hashable], slots: Array) -> Array:
        """Those slots, after giving the new keys theirs."""
        new = slots >= len(self._stack.blocks)
        slots[new] = self._stack.add(int(np.count_nonzero(new)))
        self._slots.update(zip(itertools.compress(keys, new.tolist()), slots[new].tolist(), strict=True))
        return slots

    def _run(self, keys: Any, Y: Any, X: Any, t: Any, record: bool, options: dict[str, Any]) -> tuple[Table, Pass]:
        rejects = dict[int, InputError]()
        found, Y, name = long_frame(keys, Y, rejects if self.on_error == "skip" else None)
        table, inputs = self._read(found.each, len(found.each), *self._members.in_order(Y, X), t, rejects)
        with self._all_or_nothing():
            if table.times and self._members.takes_times and options.get("dt") is None:
                out = self._run_timed(found, table, inputs, rejects, t is not None, record, options)
            else:
                slots = self._find(found.distinct)
                laid = self._stack.lay(table, inputs, slots[found.codes[found.codes >= 0]], **options)
                slots = np.r_[self._place(found.distinct, slots), -1][found.codes]
                out = self._learn_rows(found.each, slots, laid, sorted(rejects), record)
        self.rejected, self._rejected_rows = self._refuse(found.each, rejects), sorted(rejects)
        self._key_name = name
        return table, out

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """For a model that can refuse a row part of the way."""
        before = copy.deepcopy(self._dump()) if self._stack.stepper().family.may_raise else None
        try:
            yield
        except ValueError:
            if before:
                self._load(before)
            raise

    def _run_timed(
        self, given_keys: Keys, table: Table, inputs: Table, rejects: dict[int, InputError], explicit: bool,
        record: bool, options: dict[str, Any],
    ) -> Pass:  # fmt: skip
        """Each key's rows in the order of their times, with gaps for the periods that it skips."""
        stack, times = self._stack, table.times
        assert times
        keys, distinct, codes = given_keys
        slots = self._find(distinct)
        by_row = np.r_[slots, -1][codes]
        schedule = self._clocks.schedule(stack, keys, by_row, times, rejects, explicit, self.expire)
        self._refuse(keys, rejects)
        laid = stack.lay_in_time(table, inputs, by_row, schedule.rows, schedule.plan, **options)
        slots = self._place(distinct, slots)[codes[schedule.rows]]
        out = _blanked(self._empty_pass(len(keys) if record else 0), slice(None))

        def grid_of(key: Hashable) -> Frequency | None:
            return (schedule.own.get(key) or self._clocks.own.get(key) or schedule.plan.clock).grid

        self._members.learn_steps(Steps(keys, slots, schedule, laid, grid_of), out, self.threads)
        self._clocks.note(stack, slots, schedule)
        for key in self._clocks.expired(stack, self._slots, self.expire):
            del self[key]
        return out

    def _empty_pass(self, count: int) -> Pass:
        return Pass.empty(count, self._stack.stepper().state)

    def _learn_rows(self, keys: list[Any], slots: Array, laid: Laid, bad: list[int], record: bool) -> Pass:
        out, slots[bad] = self._empty_pass(len(slots) if record else 0), -1
        self._members.learn_rows(keys, slots, laid, out, self.threads)
        return _blanked(out, bad) if record else out

    def learn_many(
        self,
        keys: TableLike,
        Y: TableLike | None = None,
        X: TableLike | None = None,
        t: TimesLike | None = None,
        **by_row: ArrayLike,
    ) -> None:
        """Learn rows of any keys. `keys` has each row's key, or names a column of the frame `Y`.

        A long frame may come alone, if its keys are in `unique_id` or in its one column of text. Each key has
        its own clock, and times come as for the prototype. `X` holds the inputs; for an `RLS`, `Y` is the target
        and `X` the features. A `KalmanFilter` also takes what its `replay` takes, such as `dt`.
        """
        self._run(keys, Y, X, t, False, by_row)

    @overload
    def replay(  # type: ignore[overload-overlap]
        self: "Bank[Monitor]",
        keys: TableLike,
        Y: TableLike | None = None,
        X: TableLike | None = None,
        t: TimesLike | None = None,
        **by_row: ArrayLike,
    ) -> Watched: ...

    @overload
    def replay(
        self,
        keys: TableLike,
        Y: TableLike | None = None,
        X: TableLike | None = None,
        t: TimesLike | None = None,
        **by_row: ArrayLike,
    ) -> Replay: ...

    def replay(self, keys: Any, Y: Any = None, X: Any = None, t: Any = None, **by_row: Any) -> Any:
        """Learn like `learn_many`, and return what the prototype's `replay` does, for each row."""
        table, out = self._run(keys, Y, X, t, True, by_row)
        return self._members.result(report(self._stack.stepper().channels, table, out))

    def replay_panel(self, Y: ArrayLike, X: ArrayLike | None = None, keys: TableLike | None = None) -> Replay:
        """The same for an array (rows, keys, channels), and inputs likewise. Keys are 0, 1, ... unless given."""
        self._members.check_panel()
        Y = np.asanyarray(Y)
        if Y.ndim not in (2, 3) or not Y.size or X is not None and np.shape(X)[:2] != Y.shape[:2]:
            raise InputError(f"a panel and its inputs must have shape (rows, keys, channels), and it has {Y.shape}")
        count, width = Y.shape[:2]
        each, keys, _ = read_keys(range(width) if keys is None else keys)
        slots = self._find(keys)
        if len(keys) != width or len(each) != width:
            raise InputError(f"the panel needs {width} different keys")
        X = X if X is None else np.asanyarray(X).reshape(count * width, -1)
        rejects = dict[int, InputError]()
        table, controls = self._read(keys, count * width, Y.reshape(count * width, *Y.shape[2:]), X, None, rejects)
        laid = self._stack.lay(table, controls, slots, np.full(width, count))
        bad, self.rejected = sorted(rejects), self._refuse(keys, rejects)
        slots = self._place(keys, slots)
        logliks = self._stack.field("loglik")
        before = logliks[slots]
        if bad:
            out = self._learn_rows(keys, np.tile(slots, count), laid, bad, record=True)
        else:
            self._stack.learn_panel(slots, laid, out := self._empty_pass(len(laid.rows)), self.threads)
        predicted, std, filled = (values.reshape(Y.shape) for values in out[:3])
        return Replay(predicted, std, filled, float((logliks[slots] - before).sum()))

    def nowcast(self) -> Array:
        """Each key's latest row with its gaps estimated: (keys, channels), in the order of `keys()`."""
        return self._stack.field("now")[self._places()]

    def forecast(self, horizon: int, xs: ArrayLike | None = None) -> Array:
        """Every key's next rows: (horizon, keys, channels). `xs` is (horizon, keys, inputs)."""
        if any(clock.hours and clock.hours.rows for clock in self._clocks.own.values()):
            return self.forecast_dist(checks.integer("horizon", horizon), xs).mean  # some keys may be closed at times
        return self._stack.means(self._places(), horizon, xs, self.threads)

    def forecast_dist(
        self, horizon: Horizon, xs: ArrayLike | None = None, keys: Iterable[Hashable] | None = None
    ) -> Forecasts:
        """The same with deviations, intervals and each key's own times. `to_frame()` gives a long frame.

        `keys` chooses some of the keys.
        """
        self._members.check_distribution()
        keys = self.keys() if keys is None else key_list(keys)
        if xs is not None and np.shape(xs)[1:2] != (len(keys),):
            raise InputError(f"xs must have shape (horizon, {len(keys)}, inputs), not {np.shape(xs)}")
        inputs = itertools.repeat(None) if xs is None else np.swapaxes(np.asarray(xs), 0, 1)
        copies = zip(map(self._slots.__getitem__, keys), map(self._clocks.own.get, keys), inputs, strict=False)
        found = self._stack.distributions(copies, horizon)
        if len({out.shape for out, _ in found}) != 1:
            raise ValueError("a forecast needs keys, and a horizon that is the same number of rows for each")
        return Forecasts(
            keys,
            self._key_name,
            self.names,
            np.stack([out for out, _ in found], axis=2),
            [line for _, line in found],
        )


def _blanked(out: Pass, rows: Any) -> Pass:
    for part in out:
        part[rows] = np.nan if part.ndim > 1 else 0.0
    return out


def rejected_rows(bank: Bank) -> list[int]:
    """Which rows of the latest call's table were left out."""
    return bank._rejected_rows


def forget_diagnostics(bank: Bank) -> None:
    """Empty every key's tally, which only its `summary` reads."""
    for name in "tally", "tallied":
        bank._stack.field(name)[:] = 0.0


def key_goes_silent(bank: Bank[Monitor], key: Hashable, since: Any, now: Any) -> list[Alarm]:
    """See `Watch.go_silent`."""
    return go_silent(bank[key], since, now, bank._members.watch_of(key))
