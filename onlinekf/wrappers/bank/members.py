"""What a `Bank` holds for each key. The bank has the keys, the clocks and the blocks; these know what a member is."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from river import base

from ...errors import InputError
from ...runtime.pointers import Array
from ...steps import stacks
from ...steps.passes import Pass
from ...stream.access.stack import Stack
from ...stream.layout import Laid
from ...stream.results import Replay, cells
from ...stream.tables import Table, taken
from ...stream.time.calendar import Frequency
from ...stream.time.clock import Plan
from ..monitor.monitor import Monitor, set_watch, watch_of
from ..monitor.results import Watched, watched
from ..monitor.watch import Judge, Said, Watch
from .clocks import Schedule


class Steps(NamedTuple):
    """A table's scheduled rows, laid out as steps, with each key's together."""

    keys: list[Any]  # of each of the table's rows
    slots: Array  # of each scheduled row
    schedule: Schedule
    laid: Laid
    grid_of: Callable[[Hashable], Frequency | None]


class Forecasters:
    """Members that are just a model's block."""

    takes_times = True
    latest: Said | None = None  # what monitors said in the latest call

    def __init__(self, stack: Stack) -> None:
        self.stack = stack

    def dump(self) -> dict[str, Any]:
        return {}

    def load(self, state: dict[str, Any]) -> None:
        pass

    def forget(self, key: Hashable) -> None:
        pass

    def standalone(self, key: Hashable, model: Any) -> Any:
        return model

    def watches(self) -> Iterable[Watch]:
        return ()

    def watch_of(self, key: Hashable) -> Watch | None:
        return None

    def set_frozen(self, value: float) -> None:
        self.stack.stepper().state["frozen"] = self.stack.field("frozen")[:] = value

    def in_order(self, Y: Any, X: Any) -> tuple[Any, Any]:
        return Y, X

    def checked(self, table: Table) -> Table:
        return table

    def check_panel(self) -> None:
        """Raise if they cannot learn a panel."""

    def check_distribution(self) -> None:
        """Raise if they have no `forecast_dist`."""

    def result(self, replay: Replay) -> Any:
        return replay

    def learn_rows(self, keys: list[Any], slots: Array, laid: Laid, out: Pass, threads: int) -> None:
        """Rows with no times. One whose slot is -1 is left out."""
        self.stack.learn(slots, laid, out, threads)

    def learn_steps(self, steps: Steps, out: Pass, threads: int) -> None:
        """A key that expires and comes back starts afresh."""
        schedule, laid, record = steps.schedule, steps.laid, bool(len(out.logliks))
        for life in range(schedule.lives.max(initial=-1) + 1):
            now = schedule.lives == life
            self.stack.blocks.reset(steps.slots[now & schedule.fresh])
            found = Pass.empty(len(laid.rows) if record else 0, self.stack.stepper().state)
            slots = np.repeat(np.where(now, steps.slots, -1), schedule.plan.counts)
            self.learn_rows(steps.keys, slots, laid, found, threads)
            for whole, part in zip(out, found.take(laid.places) if record else (), strict=False):
                whole[schedule.rows[now]] = part[now]


class Regressors(Forecasters):
    """An RLS has one target, and no clock."""

    takes_times = False

    def set_frozen(self, value: float) -> None:
        raise TypeError("an RLS cannot be frozen")

    def in_order(self, Y: Any, X: Any) -> tuple[Any, Any]:
        """They may come in the order of `RLS.replay`."""
        return (X, Y) if len(getattr(Y, "shape", ())) == 2 and len(getattr(X, "shape", ())) == 1 else (Y, X)

    def checked(self, table: Table) -> Table:
        if table.values.shape[1] != 1:
            raise InputError(f"wrong shape: a bank of RLS has one target, not {table.values.shape[1]}")
        return table._replace(names=None, kind=float)

    def check_distribution(self) -> None:
        raise TypeError("a bank of RLS has no forecast_dist")


class Monitors(Forecasters):
    """Each key has a `Watch` beside its block."""

    def __init__(self, stack: Stack, prototype: Monitor) -> None:
        super().__init__(stack)
        self.blank, self.own = watch_of(prototype).copy(), dict[Hashable, Watch]()

    def dump(self) -> dict[str, Any]:
        return {"watches": [(key, watch.dump()) for key, watch in [(None, self.blank), *self.own.items()]]}

    def load(self, state: dict[str, Any]) -> None:
        self.own = {key: Watch().load(saved).copy(key) for key, saved in state["watches"]}
        self.blank = self.own.pop(None)

    def forget(self, key: Hashable) -> None:
        self.own.pop(key, None)

    def standalone(self, key: Hashable, model: Any) -> Monitor:
        monitor = Monitor(model)
        set_watch(monitor, self.own.get(key, self.blank).copy())
        return monitor

    def watches(self) -> Iterable[Watch]:
        return self.own.values()

    def watch_of(self, key: Hashable) -> Watch:
        return self.own[key]

    def set_frozen(self, value: float) -> None:
        super().set_frozen(value)
        for watch in self.blank, *self.own.values():
            watch.state["frozen"] = value

    def check_panel(self) -> None:
        raise TypeError("a bank of monitors takes rows with their keys: use replay")

    def result(self, replay: Replay) -> Watched:
        assert self.latest
        return watched(*self.latest[:4], cells(replay))

    def learn_rows(self, keys: list[Any], slots: Array, laid: Laid, out: Pass, threads: int) -> None:
        rows = np.argsort(slots, kind="stable")[np.count_nonzero(slots < 0) :]
        plan = Plan(self.stack.clock(), laid.table.times, None, np.ones(len(rows)), [])  # type: ignore[arg-type]
        schedule = Schedule(rows, plan, np.zeros(len(rows), bool), np.zeros(len(rows), int), {})
        given = {name: values[rows] for name, values in laid.given.items()}
        laid = Laid(laid.table, laid.rows[rows], laid.inputs[rows], given)
        self.learn_steps(Steps(keys, slots[rows], schedule, laid, lambda key: None), out, threads)

    def learn_steps(self, steps: Steps, out: Pass, threads: int) -> None:
        """Each thread takes some keys' stretches of the rows in turn, through a model's state of its own."""
        rows, slots, fresh = steps.schedule.rows, steps.slots, steps.schedule.fresh
        said = Said(np.full(len(steps.keys), np.nan), np.zeros(len(steps.keys), bool), [], [], out)
        key_starts = np.flatnonzero(np.diff(slots, prepend=-1) != 0)
        starts = np.union1d(key_starts, np.flatnonzero(fresh))
        ends = np.r_[0, np.cumsum(steps.schedule.plan.counts)]
        for start in key_starts.tolist():
            if (key := steps.keys[rows[start]]) not in self.own:
                self.own[key] = self.blank.copy(key)

        stepper = self.stack.stepper()

        def work(first: int, stop: int) -> None:
            judge = Judge(stepper._replace(state=stepper.state.copy()))
            for stretch in itertools.pairwise([*starts[(first <= starts) & (starts < stop)].tolist(), stop]):
                self._watch_stretch(judge, steps, slice(*stretch), ends, said)

        if len(rows):
            shares = np.searchsorted(key_starts, np.arange(threads) * len(rows) // threads, "right") - 1
            stacks.in_threads(work, [*np.unique(key_starts[shares]).tolist(), len(rows)])
        said.alarms.sort(key=lambda alarm: alarm.row)
        places = {key: place for place, key in enumerate(self.own)} if threads > 1 and said.incidents else {}
        said.incidents.sort(key=lambda incident: places.get(incident.key, 0))
        self.latest = said

    def _watch_stretch(self, judge: Judge, steps: Steps, part: slice, ends: Array, said: Said) -> None:
        laid, own, slot = steps.laid, steps.schedule.rows[part], steps.slots[part.start]
        key, block, span = steps.keys[own[0]], judge.state.block, slice(ends[part.start], ends[part.stop])
        if steps.schedule.fresh[part.start]:
            self.own[key] = self.blank.copy(key)
            self.stack.blocks.reset(np.array([slot]))
        given = {name: values[span] for name, values in laid.given.items()}
        places = ends[part.start + 1 : part.stop + 1] - ends[part.start] - 1
        stretch = Laid(taken(laid.table, own), laid.rows[span], laid.inputs[span], given, places)
        self.stack.blocks.read(slot, block)
        found = self.own[key].run(judge, stretch, steps.grid_of(key), bool(len(said.out.logliks)))
        self.stack.blocks.write(slot, block)
        said.scores[own], said.active[own] = found.scores, found.active
        said.alarms.extend([dataclasses.replace(alarm, row=int(own[alarm.row])) for alarm in found.alarms])
        said.incidents.extend(found.incidents)
        for whole, values in zip(said.out, found.out, strict=True):
            whole[own[: len(values)]] = values


def members_of(prototype: Any, stack: Stack) -> Forecasters:
    if isinstance(prototype, Monitor):
        return Monitors(stack, prototype)
    return Regressors(stack) if isinstance(prototype, base.Regressor) else Forecasters(stack)
