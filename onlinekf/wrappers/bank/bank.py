"""`Bank`: one model for each of many keys, in stacked arrays."""

import copy
import functools
import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from river import base

from ... import checks, registry
from ...errors import InputError
from ...runtime.packed import FORMAT, check_size
from ...runtime.pointers import Array
from ...steps import stacks
from ...steps.passes import Pass
from ...stream.estimator import Compiled
from ...stream.forecaster import MAX_HORIZON
from ...stream.layout import Laid, check_plan, lay_out, report
from ...stream.protocol import core
from ...stream.results import Replay, cells
from ...stream.saved import Checked, Saved
from ...stream.tables import Names, Table, taken
from ...stream.time.clock import Plan
from ..monitor.monitor import Monitor
from ..monitor.results import Alarm, watched
from ..monitor.watch import Said
from .clocks import KeyClocks, Schedule, checked_duration
from .keys import Keys, key_list, long_frame, read_keys
from .results import Forecasts
from .watches import KeyWatches

_MOST_BYTES = 2**37


class Bank(Saved):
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

    def __init__(self, prototype: Any, *, threads: int = 1, on_error: str = "raise", expire: Any = None) -> None:
        if not isinstance(prototype, Compiled | Monitor):
            raise TypeError(
                f"prototype must be an RLS with one target, a forecaster that is no wrapper, or a Monitor, "
                f"not {prototype!r}"
            )
        core(prototype).check_stack()
        self.prototype, self.threads = prototype, threads
        self.on_error, self.expire = on_error, expire
        self._clocks, self._key_name = KeyClocks(), "key"
        self._rejected_rows: list[int] = []
        self.rejected: list[tuple[Hashable, InputError]] = []  # the latest call's
        self._watches = KeyWatches(prototype) if isinstance(prototype, Monitor) else None
        self._said: Said | None = None  # by monitors, in the latest call
        self._core = core(copy.deepcopy(prototype))  # has every name, and the state of a new key
        self._regression = isinstance(prototype, base.Regressor)
        self._slots: dict[Hashable, int] = {}
        self._vacant: list[int] = []
        self._blocks = np.empty((0, len(self._core.state.block)))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"prototype": registry.public("VARMA")()}

    def _inner(self) -> Any:
        return self._core.model

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"threads", "on_error", "expire"}

    def _places(self) -> Array:
        return np.fromiter(self._slots.values(), np.int64, len(self._slots))

    def _dump(self) -> dict[str, Any]:
        places = self._places()
        blocks = self._blocks[: len(places)] if (places == np.arange(len(places))).all() else self._blocks[places]
        found = {"model": self._core.model, "keys": list(self._slots), "fields": self._core.state.dump(blocks)}
        found |= {"watches": self._watches.dump()} if self._watches else {}
        return found | {"version": FORMAT, "clocks": self._clocks.dump(), "key_name": self._key_name}

    def _load(self, state: dict[str, Any]) -> None:
        if type(state["model"]) is not type(core(self.prototype).model):
            raise ValueError("the keys' model is not the prototype's")
        self._core, self._slots = core(copy.deepcopy(state["model"])), dict(zip(state["keys"], itertools.count()))
        self._blocks = np.zeros((len(self._slots), len(self._core.state.block)))
        self._core.state.restore(state["fields"], self._blocks, version := state.get("version", 1))
        if version > 1:
            self._clocks.load(state["clocks"], self._core)
            self._key_name = state["key_name"]
            if self._watches:
                self._watches.load(state["watches"])
        if version < FORMAT:
            spare = self._core.state.copy()
            for block in self._blocks:
                spare.block[:] = block
                self._core.upgrade(spare, version)
                block[:] = spare.block

    @property
    def names(self) -> Names:
        """The channels, in the order of every array that the bank returns."""
        return self._core.channels.names

    def keys(self) -> list[Hashable]:
        """The keys, in the order of their first rows."""
        return list(self._slots)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._slots)

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def __getitem__(self, key: Hashable) -> Any:
        """A standalone copy of a key's model."""
        block, model = self._blocks[self._slots[key]], copy.deepcopy(self._core.model)
        core(model).state.block[:] = block
        if key in self._clocks.own:
            core(model).set_clock(self._clocks.own[key])
        return self._watches.monitor(key, model) if self._watches else model

    def get(self, key: Hashable, default: Any = None) -> Any:
        """The same, or `default` if there is no such key."""
        return self[key] if key in self._slots else default

    def __delitem__(self, key: Hashable) -> None:
        """Forget a key. If it comes again, it starts afresh."""
        self._vacant.append(self._slots.pop(key))
        self._clocks.own.pop(key, None)
        if self._watches:
            self._watches.own.pop(key, None)

    @property
    def alarms(self) -> list[Alarm]:
        """Those that a bank of monitors raised in the latest call. Each names its `key`."""
        return list(self._said.alarms) if self._said else []

    @property
    def active(self) -> list[Alarm]:
        """Those whose faults are still going on."""
        watches = self._watches.own.values() if self._watches else ()
        return [alarm for watch in watches for alarm in watch.active.values()]

    def freeze(self) -> None:
        """Stop every key, and those to come, from learning parameters."""
        self._set_frozen(1.0)

    def unfreeze(self) -> None:
        self._set_frozen(0.0)

    def _set_frozen(self, value: float) -> None:
        if self._regression:
            raise TypeError("an RLS cannot be frozen")
        self._core.state["frozen"] = self._core.state.within(self._blocks, "frozen")[:] = value
        if self._watches:
            self._watches.set_frozen(value)

    def _refuse(self, keys: list[Any], rejects: dict[int, InputError]) -> list[tuple[Hashable, InputError]]:
        rejected = [(keys[t % len(keys)], error) for t, error in sorted(rejects.items())]
        if rejected and self.on_error == "raise":
            raise type(rejected[0][1])(f"key {rejected[0][0]!r}: {rejected[0][1]}")
        return rejected

    def _read(
        self, keys: list[Any], count: int, Y: Any, X: Any, t: Any = None
    ) -> tuple[Table, Table, dict[int, InputError]]:
        """Check `count` rows, whose keys repeat `keys`."""
        rejects = dict[int, InputError]()
        table, inputs = self._core.read_tables(Y, X, rejects, t)
        if len(table.values) != count:
            raise InputError(f"wrong length: there are {count} keys for {len(table.values)} rows")
        self._refuse(keys, rejects)
        if self._regression and table.values.shape[1] != 1:
            raise InputError(f"wrong shape: a bank of RLS has one target, not {table.values.shape[1]}")
        return table._replace(names=None, kind=float) if self._regression else table, inputs, rejects

    def _admit(self, table: Table, inputs: Table, slots: Array, counts: Array | None = None) -> tuple[Array, Array]:
        """Make room for the tables' names, and for so many more steps in these slots. Returns the rows for the step."""
        model, before = self._core, self._core.state
        inputs = model.admit(table, inputs)
        if model.state.sizes.get("row_limit") and len(slots):
            totals = np.bincount(slots, counts, len(self._blocks)) + before["rows"]
            used = self._places()
            totals[used] += before.within(self._blocks, "rows")[used] - before["rows"]
            model.reserve(totals.max())
        if model.state is not before:
            blocks = np.tile(model.state.block, (len(self._blocks), 1))
            model.state.inherit(before, self._blocks, blocks)
            self._blocks = blocks
        return model.channels.arrange(table), model.step_inputs(model.inputs.arrange(inputs))

    def _find(self, keys: list[Hashable]) -> Array:
        """The slots of distinct keys. New ones get numbers beyond the blocks, until they are placed."""
        slots = np.fromiter(map(self._slots.get, keys, itertools.count(len(self._blocks))), np.int64, len(keys))
        if self._blocks.shape[1] * 8 * (len(self) + np.count_nonzero(slots >= len(self._blocks))) > _MOST_BYTES:
            raise InputError(f"the bank is too large: the limit is {_MOST_BYTES / 2**30:.0f} GiB")
        return slots

    def _place(self, keys: list[Hashable], slots: Array) -> Array:
        """Those slots, after giving the new keys theirs."""
        new = slots >= len(self._blocks)
        count, used = int(np.count_nonzero(new)), len(self._slots) + len(self._vacant)
        reused = [self._vacant.pop() for _ in range(min(count, len(self._vacant)))]
        if (stop := used + count - len(reused)) > len(self._blocks):
            blocks = np.empty((max(stop, used + used // 8), self._blocks.shape[1]))
            blocks[:used], self._blocks = self._blocks[:used], blocks
        self._blocks[reused] = self._blocks[used:stop] = self._core.state.block
        slots[new] = np.r_[reused, np.arange(used, stop)]
        self._slots.update(zip(itertools.compress(keys, new.tolist()), slots[new].tolist(), strict=True))
        return slots

    def _run(self, keys: Any, Y: Any, X: Any, t: Any, record: bool, options: dict[str, Any]) -> tuple[Table, Pass]:
        found, Y, name = long_frame(keys, Y)
        if self._regression and len(getattr(Y, "shape", ())) == 2 and len(getattr(X, "shape", ())) == 1:
            Y, X = X, Y  # in the order of RLS.replay
        keys, slots = found.each, self._find(found.distinct)
        table, inputs, rejects = self._read(keys, len(keys), Y, X, t)
        if table.times and not self._regression and options.get("dt") is None:
            out = self._run_timed(found, slots, table, inputs, rejects, t is not None, record, options)
        else:
            given = self._core.given(table, None, **options) if options else {}
            rows, controls = self._admit(table, inputs, slots[found.codes])
            slots, laid = self._place(found.distinct, slots)[found.codes], Laid(table, rows, controls, given)
            if self._watches:
                out = self._watch_rows(keys, slots, laid, sorted(rejects), record)
            else:
                out = self._learn(slots, rows, controls, sorted(rejects), record, given)
        self.rejected, self._key_name, self._rejected_rows = self._refuse(keys, rejects), name, sorted(rejects)
        return table, out

    def _run_timed(
        self, given_keys: Keys, slots: Array, table: Table, inputs: Table, rejects: dict[int, InputError],
        explicit: bool, record: bool, options: dict[str, Any],
    ) -> Pass:  # fmt: skip
        """Each key's rows in the order of their times, with gaps for the periods that it skips."""
        model, times = self._core, table.times
        assert times
        keys, distinct, codes = given_keys
        schedule = self._clocks.schedule(model, self._blocks, keys, slots[codes], times, rejects, explicit, self.expire)
        self._refuse(keys, rejects)
        plan, rows = schedule.plan, schedule.rows
        check_plan(plan, model.channels.size + table.values.shape[1])
        given = model.given(
            taken(table, rows), plan, **{name: np.asarray(value)[rows] for name, value in options.items()}
        )
        values, controls = self._admit(table, inputs, slots[codes[rows]], plan.counts)
        slots, out = self._place(distinct, slots)[codes[rows]], self._blank_pass(len(keys) if record else 0)
        laid = lay_out(Laid(table, values[rows], controls[rows], given), plan, "calendar" in model.state.layout)
        if self._watches:
            self._said = self._watches.run(model, self._blocks, keys, slots, schedule, laid, self._clocks, out)
        lives = 0 if self._watches else schedule.lives.max(initial=-1) + 1
        for life in range(lives):  # a key that expires and comes back starts afresh
            now = schedule.lives == life
            self._blocks[slots[now & schedule.fresh]] = model.state.block
            found = self._learn(
                np.repeat(np.where(now, slots, -1), plan.counts), laid.rows, laid.inputs, [], record, laid.given
            )
            for whole, part in zip(out, found.take(laid.places) if record else (), strict=False):
                whole[rows[now]] = part[now]
        self._clocks.note(model, self._blocks, slots, schedule)
        for key in self._clocks.expired(model, self._blocks, self._slots, self.expire):
            del self[key]
        return out

    def _blank_pass(self, count: int) -> Pass:
        out = Pass.empty(count, self._core.state)
        for part in out:
            part[:] = np.nan if part.ndim > 1 else 0.0
        return out

    def _watch_rows(self, keys: list[Any], slots: Array, laid: Laid, bad: list[int], record: bool) -> Pass:
        """Rows with no times, through monitors."""
        assert self._watches
        model, out, rows = self._core, self._blank_pass(len(keys) if record else 0), np.argsort(slots, kind="stable")
        rows = rows[~np.isin(rows, bad)]
        plan = Plan(model.clock_for(False), laid.table.times, None, np.ones(len(rows)), [])  # type: ignore[arg-type]
        schedule = Schedule(rows, plan, np.zeros(len(rows), bool), np.zeros(len(rows), int), {})
        given = {name: values[rows] for name, values in laid.given.items()}
        laid = Laid(laid.table, laid.rows[rows], laid.inputs[rows], given)
        self._said = self._watches.run(model, self._blocks, keys, slots[rows], schedule, laid, self._clocks, out)
        return out

    def _learn(self, slots: Array, rows: Array, inputs: Array, bad: list[int], record: bool, given: Any = None) -> Pass:
        out, slots[bad] = Pass.empty(len(rows) if record else 0, self._core.state), -1
        stacks.run_rows(
            self._core.family, self._core.state, self._blocks, slots, rows, inputs, out, self.threads, given
        )
        for part in out if record else ():
            part[bad] = np.nan if part.ndim > 1 else 0.0
        return out

    def learn_many(self, keys: Any, Y: Any = None, X: Any = None, t: Any = None, **by_row: Any) -> None:
        """Learn rows of any keys. `keys` has each row's key, or names a column of the frame `Y`.

        A long frame may come alone, if its keys are in `unique_id` or in its one column of text. Each key has
        its own clock, and times come as for the prototype. `X` holds the inputs; for an `RLS`, `Y` is the target
        and `X` the features. A `KalmanFilter` also takes what its `replay` takes, such as `dt`.
        """
        self._run(keys, Y, X, t, False, by_row)

    def replay(self, keys: Any, Y: Any = None, X: Any = None, t: Any = None, **by_row: Any) -> Any:
        """Learn like `learn_many`, and return what the prototype's `replay` does, for each row."""
        table, out = self._run(keys, Y, X, t, True, by_row)
        replay = report(self._core.channels, table, out)
        return watched(*self._said[:3], cells(replay)) if self._said else replay

    def replay_panel(self, Y: Any, X: Any = None, keys: Any = None) -> Replay:
        """The same for an array (rows, keys, channels), and inputs likewise. Keys are 0, 1, ... unless given."""
        if self._watches:
            raise TypeError("a bank of monitors takes rows with their keys: use replay")
        Y = np.asanyarray(Y)
        if Y.ndim not in (2, 3) or not Y.size or X is not None and np.shape(X)[:2] != Y.shape[:2]:
            raise InputError(f"a panel and its inputs must have shape (rows, keys, channels), and it has {Y.shape}")
        (count, width), model = Y.shape[:2], self._core
        each, keys = (list(range(width)),) * 2 if keys is None else read_keys(keys)[:2]
        slots = self._find(keys)
        if len(keys) != width or len(each) != width:
            raise InputError(f"the panel needs {width} different keys")
        X = X if X is None else np.asanyarray(X).reshape(count * width, -1)
        table, controls, rejects = self._read(keys, count * width, Y.reshape(count * width, *Y.shape[2:]), X)
        rows, inputs = self._admit(table, controls, slots, np.full(width, count))
        bad, self.rejected = sorted(rejects), self._refuse(keys, rejects)
        slots = self._place(keys, slots)
        logliks = model.state.within(self._blocks, "loglik")
        before = logliks[slots]
        out = Pass.empty(len(rows), model.state)
        if bad or not model.run_panel(self._blocks, slots, rows.reshape(count, width, -1), out, self.threads):
            out = self._learn(np.tile(slots, count), rows, inputs, bad, record=True)
        predicted, std, filled = (values.reshape(Y.shape) for values in out[:3])
        return Replay(predicted, std, filled, float((logliks[slots] - before).sum()))

    def nowcast(self) -> Array:
        """Each key's latest row with its gaps estimated: (keys, channels), in the order of `keys()`."""
        return self._core.state.within(self._blocks, "now")[self._places()]

    def forecast(self, horizon: int, xs: Any = None) -> Array:
        """Every key's next rows: (horizon, keys, channels). `xs` is (horizon, keys, inputs)."""
        model, keys, n = self._core, len(self), len(self.names)
        count, inputs = checks.integer("horizon", horizon, 0, MAX_HORIZON) * keys, model.inputs.names
        check_size(count * (n + len(inputs)) / 8, "the horizon, for so many keys,")
        model.check_stack(xs is not None)
        given = np.full((count, len(inputs)), np.nan)
        if xs is not None and inputs:
            given = checks.finite("xs", xs)
            if given.shape[:2] != (horizon, keys) or given.size != count * len(inputs):
                raise InputError(f"xs must have shape {(horizon, keys, len(inputs))}, not {given.shape}")
        given = model.step_inputs(given.reshape(count, len(inputs)))
        blocks, out = self._blocks[self._places()], Pass.empty(count, model.state)
        model.state.within(blocks, "frozen")[:] = 1.0
        slots, rows = np.tile(np.arange(keys), horizon), np.full((count, n), np.nan)
        stacks.run_rows(model.family, model.state, blocks, slots, rows, np.ascontiguousarray(given), out, self.threads)
        return out.predicted.reshape(horizon, keys, n)

    def forecast_dist(self, horizon: Any, xs: Any = None, keys: Any = None) -> Forecasts:
        """The same with deviations, intervals and each key's own times. `to_frame()` gives a long frame.

        `keys` chooses some of the keys.
        """
        if self._regression:
            raise TypeError("a bank of RLS has no forecast_dist")
        twin, found = core(copy.deepcopy(self._core.model)), list[Any]()
        shared, keys = twin.clock_for(False), self.keys() if keys is None else key_list(keys)
        if xs is not None and np.shape(xs)[1:2] != (len(keys),):
            raise InputError(f"xs must have shape (horizon, {len(keys)}, inputs), not {np.shape(xs)}")
        for i, key in enumerate(keys):
            twin.state.block[:] = self._blocks[self._slots[key]]
            twin.set_clock(self._clocks.own.get(key, shared))
            inputs = twin.future(horizon, None if xs is None else np.asarray(xs)[:, i])
            found.append(
                (twin.forecast_planes(inputs, 2 + twin.state.sizes.get("knot", 0)), twin.timeline(len(inputs)))
            )
        if len({out.shape for out, _ in found}) != 1:
            raise ValueError("a forecast needs keys, and a horizon that is the same number of rows for each")
        return Forecasts(
            keys,
            self._key_name,
            self.names,
            np.stack([out for out, _ in found], axis=2),
            [line for _, line in found],
        )


def rejected_rows(bank: Bank) -> list[int]:
    """Which rows of the latest call's table were left out."""
    return bank._rejected_rows
