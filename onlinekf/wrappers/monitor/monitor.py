"""`Monitor`: say when a feed goes wrong, which channel, and how."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import base

from ... import checks, registry
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import passes
from ...statespace.family import out_of_range
from ...stream.estimator import Saved
from ...stream.forecaster import NOTHING, Forecaster
from ...stream.layout import Laid, report
from ...stream.protocol import core
from ...stream.results import cells, with_cells
from ...stream.tables import Names
from ...stream.time.stamps import Dress, Times, read_times
from . import kernel, tuning
from .kernel import ACTIVE, CHANGED, KINDS, REFUSED
from .results import Alarm, Watched


class Monitor(Saved, base.AnomalyDetector):
    """Watches each channel against a forecaster and its own habits, and raises one alarm for each fault.

    The kinds are "spike", "shift", "noisy", "stuck" and "silent". The model learns only what looks sound.

    Parameters
    ----------
    model
        A forecaster; None is `Auto()`.
    false_alarms
        The share of sound values that may raise an alarm.

    Examples
    --------
    >>> values = np.random.default_rng(0).normal(20, 1, 1000)
    >>> values[900] = 45
    >>> [(alarm.row - alarm.delay, alarm.kind, alarm.value) for alarm in Monitor().replay(values).alarms]
    [(900, 'spike', 45.0)]
    """

    def __init__(self, model: Any = None, false_alarms: float = 1e-4) -> None:
        model = registry.public("Auto")() if model is None else model
        if not isinstance(model, Forecaster):
            raise TypeError(
                f"model must be one of onlinekf's forecasters, and no wrapper, as a monitor takes each row once: not {model!r}"
            )
        self.model, self._core = model, core(model)
        self._state = self._allocate(0)
        self.false_alarms = false_alarms
        self._outcome = [0]  # of the latest quick step
        self._alarms: list[Alarm] = []
        self._active: dict[int, Alarm] = {}
        self._fit_channels()

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {}

    @property
    def false_alarms(self) -> float:
        return self._state["false_alarms"]

    @false_alarms.setter
    def false_alarms(self, share: float) -> None:
        self._state["false_alarms"] = checks.number("false_alarms", share, 0, 0.1, "(]")

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "false_alarms"}

    @staticmethod
    def _allocate(n: int) -> Packed:
        state = Packed(kernel.LAYOUT, {"channel": n, "record": n * kernel.STATISTICS})
        state["tune"][list(tuning.T)] = list(tuning.T.values())
        return state

    def _fit_channels(self) -> None:
        """Follow the model, whose state and ports are replaced when it meets new names."""
        model, old = self._core, self._state
        self._y, self._x, n = model.channels, model.inputs, model.channels.size
        if n != old.sizes["channel"]:
            self._state = self._allocate(n)
            self._state.inherit(old, old.block, self._state.block)
        self._planes, self._inputs = np.zeros((2, 1, n)), np.full((1, self._x.size), np.nan)
        self._forecast, self._work = self._planes[:, 0], np.empty((1, model.state.sizes.get("regressor", 0)))
        self._scalars: Any = self._state.buffer.data
        self._buffer = model.state.buffer

    def _dump(self) -> dict[str, Any]:
        def plain(alarm: Alarm) -> tuple[Any, ...]:
            times = alarm.time is not None and read_times([alarm.time, alarm.since])
            return tuple(vars(dataclasses.replace(alarm, time=None, since=None)).values()), times and (
                *times[:2],
                tuple(times.dress),
            )

        active = {slot: plain(alarm) for slot, alarm in self._active.items()}
        return {
            "channels": self._state.sizes["channel"],
            "fields": self._state.dump(),
            "active": active,
            "alarms": [*map(plain, self._alarms)],
        }

    def _load(self, state: dict[str, Any]) -> None:
        def alarm(fields: tuple[Any, ...], times: Any) -> Alarm:
            time, since = Times(times[0], times[1], Dress(*times[2])).labels() if times else (None, None)
            return dataclasses.replace(Alarm(*fields), time=time, since=since)

        self._state = self._allocate(checks.integer("channels", state["channels"], 0, self._y.size))
        self._state.restore(state["fields"])
        self._active = {slot: alarm(*saved) for slot, saved in state["active"].items()}
        self._alarms = [alarm(*saved) for saved in state["alarms"]]
        self._fit_channels()

    @property
    def names(self) -> Names:
        return self.model.names

    @property
    def alarms(self) -> list[Alarm]:
        """Those that the latest row raised."""
        return list(self._alarms)

    @property
    def active(self) -> list[Alarm]:
        """Those whose faults are still going on."""
        return list(self._active.values())

    @property
    def frozen(self) -> bool:
        return bool(self._state["frozen"])

    def freeze(self) -> None:
        """Keep what is normal as it is now, for the model too. A lasting change then stays an alarm."""
        self._state["frozen"] = 1.0
        self.model.freeze()

    def unfreeze(self) -> None:
        self._state["frozen"] = 0.0
        self.model.unfreeze()

    def _judge(self, commit: bool) -> int:
        """Set the row in the model's buffer against its forecast."""
        if self._x.size:
            self._inputs[0] = self._x.target
        self._core.family.foresee.direct(self._buffer, self._inputs, self._planes, self._work)
        return kernel.step.direct(self._state.buffer, self._y.target, self._forecast, commit)

    def _note(self, row: int, time_at: Callable[[int], Any]) -> list[Alarm]:
        """The alarms of a step in which some began or ended. `time_at` gives the time so many rows back."""
        raised = []
        for slot, channel in enumerate(self._state["channel"].tolist()):
            if kind := int(channel[kernel.RAISED]):
                value, expected, delay = channel[kernel.VALUE], channel[kernel.EXPECTED], int(channel[kernel.BEGAN])
                raised.append(
                    Alarm(row, time_at(0), self.names[slot], KINDS[kind - 1], value, expected, delay, time_at(delay))
                )
                self._active[slot] = raised[-1]
            elif not channel[kernel.FAULT]:
                self._active.pop(slot, None)
        return raised

    def _packed(self, y: Any, x: Any) -> bool:
        if self._core.channels is not self._y:
            self._fit_channels()
        inputs = self._x
        return self._y.take(y) and (x is None and not inputs.size or inputs.take(x) and not out_of_range(inputs.target))

    def _learn(self, buffer: Array) -> bool:
        """As a family's `learn`."""
        self._outcome[0] = outcome = self._judge(True)
        return outcome == REFUSED or self._core.family.learn(buffer)

    def learn_one(self, y: Any = NOTHING, x: Any = None, t: Any = None) -> None:
        """Watch the next row, and learn what is sound in it. `alarms` then has any that it raised."""
        if y is NOTHING:  # river calls the row x
            y, x = x, None
        if not (
            self._packed(y, x)
            and (not self._learn(self._buffer) if t is None else self._core.learn_next(t, self._learn))
        ):
            self._watch(self._core.arranged_row(y, x, t), False)
        elif self._outcome[0] == CHANGED:
            self._alarms = self._note(0, functools.partial(self._time_back, t))
        elif self._alarms:
            self._alarms = []

    def _time_back(self, t: Any, rows: int) -> Any:
        times = self._core.timeline(-rows, -rows)()[0]
        return times.labels()[0] if times else t if t is None else read_times([t]).labels()[0]

    def score_one(self, y: Any = NOTHING, x: Any = None) -> float:
        """How near the row, if it were next, comes to an alarm: above 1, it is a fault or a suspect."""
        y, x = (x, None) if y is NOTHING else (y, x)  # river calls the row x
        if self._packed(y, x) and self._judge(False) != REFUSED:
            return self._scalars[kernel.SCORE]
        kept = self._state
        try:
            with self._core.trial():
                laid, self._state = self._core.arranged_row(y, x, None), kept.copy()
                self._fit_channels()
                self._y.target[:], self._x.target[:] = laid.rows[0], laid.inputs[0]
                self._judge(False)
                return self._scalars[kernel.SCORE]
        finally:
            self._state = kept
            self._fit_channels()

    def _watch(self, laid: Laid, record: bool) -> tuple[Array, Array, list[Alarm], passes.Pass]:
        """Each step's score and outcome, and the alarms. A skipped period's go to the row after it."""
        self._fit_channels()
        model, count = self._core, len(laid.rows)
        state, family, y, x = model.state, model.family, self._y.target, self._x.target
        order = np.arange(count) if laid.places is None else np.argsort(laid.places)
        places, (fields, given) = (
            order if laid.places is None else laid.places[order],
            passes.scattered(state, laid.given),
        )
        scores, active, alarms = np.empty(count), np.empty(count, bool), list[Alarm]()
        out, moves = passes.Pass.empty(count if record else 0, state), "orders" in laid.given
        now, shape = state["now"], state["shape"].T

        def time_at(step: int, back: int) -> Any:
            times, grid = laid.table.times, model.clock_for(False).grid
            if not times:
                return None
            near = max(0, int(np.searchsorted(places, step - back, "right")) - 1)
            found, apart = times.take(order[near : near + 1]), np.array([step - back - places[near]], float)
            return (
                grid.after(found.utc[0], found.local[0], apart, times.dress) if grid and apart[0] else found
            ).labels()[0]

        for step in range(count):
            y[:], x[:] = laid.rows[step], laid.inputs[step]
            if moves:  # the forecast depends on the time since the last row
                state.buffer[fields] = given[step]
                family.trial.direct(state.buffer, False)
                self._forecast[:] = state["predicted"], state["std"]
            outcome = kernel.step.direct(self._state.buffer, y, self._forecast, True) if moves else self._judge(True)
            if len(fields):
                state.buffer[fields] = given[step]
            family.learn(state.buffer)
            if outcome == CHANGED:
                alarms += self._note(int(order[np.searchsorted(places, step)]), functools.partial(time_at, step))
            scores[step], active[step] = self._scalars[kernel.SCORE], outcome >= ACTIVE and bool(self._active)
            if record:
                out.predicted[step], out.std[step], out.filled[step], out.shapes[step] = (
                    *self._forecast,
                    now,
                    shape.ravel(),
                )
        if count:
            self._alarms = [alarm for alarm in alarms if alarm.row == order[-1]]
        return laid.back(scores), laid.back(active), alarms, out.take(laid.places) if record else out

    def learn_many(self, Y: Any = NOTHING, X: Any = None, t: Any = None) -> None:
        """Watch a table, as the model takes it."""
        Y, X = (X, None) if Y is NOTHING else (Y, X)  # river calls the table X
        self._watch(self._core.arranged(Y, X, t), False)

    def replay(self, Y: Any, X: Any = None, t: Any = None) -> Watched:
        """The same, and return what was said at each row."""
        laid = self._core.arranged(Y, X, t)
        scores, active, alarms, out = self._watch(laid, True)
        raised = np.zeros(len(scores), bool)
        raised[[alarm.row for alarm in alarms]] = True
        return with_cells(
            Watched(scores, raised, active | raised, alarms), cells(report(self._y, laid.table, out, loglik=0.0))
        )
