"""`Monitor`: say when a feed goes wrong, which channel, and how."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from river import base

from ... import checks, registry
from ...runtime.pointers import Array
from ...stream.access.facts import facts
from ...stream.access.tap import Tap
from ...stream.forecaster import NOTHING, Forecaster
from ...stream.interface.saved import Saved
from ...stream.interface.types import RowLike, TableLike, Time, TimesLike
from ...stream.layout import Laid, report
from ...stream.results import cells
from ...stream.tables import Names
from ...stream.time.stamps import read_times
from .layout import Log
from .loops import CHANGED, REFUSED
from .results import Alarm, Incident, Watched, watched
from .saving import from_plain, plain
from .watch import Judge, Said, Watch


class Monitor(Saved, base.AnomalyDetector):
    """Watches each channel against a forecaster and its own habits, and raises one alarm for each fault.

    The kinds are "spike", "shift", "noisy", "stuck" and "silent", and "relation" for values that do not fit together.
    Alarms that belong together make one incident. The model learns only what looks sound.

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

    def __init__(self, model: Forecaster | None = None, false_alarms: float = 1e-4) -> None:
        model = registry.public("Auto")() if model is None else model
        if not isinstance(model, Forecaster):
            raise TypeError(
                f"model must be one of onlinekf's forecasters, and no wrapper, as a monitor takes each row once: "
                f"not {model!r}"
            )
        self.model, self._tap = model, Tap(model)
        self._watch = Watch()
        self.false_alarms = false_alarms
        self._outcome = [0]  # of the latest quick step
        self._alarms: list[Alarm] = []
        self._fit_channels()

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {}

    @property
    def false_alarms(self) -> float:
        return self._watch.state["false_alarms"]

    @false_alarms.setter
    def false_alarms(self, share: float) -> None:
        self._watch.state["false_alarms"] = checks.number("false_alarms", share, 0, 0.1, "(]")

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "false_alarms"}

    def _fit_channels(self) -> None:
        """Follow the model, whose state and ports are replaced when it meets new names."""
        self._stepper = self._tap.stepper()
        self._judge = Judge(self._stepper)
        self._watch.fit(self._judge)
        self._buffers = self._watch.state.buffer, *self._judge.arguments

    def _dump(self) -> dict[str, Any]:
        return self._watch.dump() | {"alarms": [*map(plain, self._alarms)]}

    def _load(self, state: dict[str, Any]) -> None:
        checks.integer("channels", state["channels"], 0, len(self.names))
        self._watch.load(state)
        self._alarms = [from_plain(Alarm, saved) for saved in state["alarms"]]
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
        return list(self._watch.active.values())

    @property
    def incidents(self) -> list[Incident]:
        """Those that are open, and the latest hundred that have ended, in the order of their numbers."""
        return self._watch.incidents.listed()

    @property
    def frozen(self) -> bool:
        return bool(self._watch.state["frozen"])

    def freeze(self) -> None:
        """Keep what is normal as it is now, for the model too. A lasting change then stays an alarm."""
        self._watch.state["frozen"] = 1.0
        self.model.freeze()

    def unfreeze(self) -> None:
        self._watch.state["frozen"] = 0.0
        self.model.unfreeze()

    def _packed(self, y: Any, x: Any) -> bool:
        if self._tap.stepper(self._stepper) is not self._stepper:
            self._fit_channels()
        _, _, channels, inputs = self._stepper
        return channels.take(y) and (x is None and not inputs.size or inputs.take(x))

    def _tick(self, buffer: Array) -> bool:
        """As a family's `learn`."""
        self._outcome[0] = outcome = self._judge.tick(*self._buffers)
        return outcome == REFUSED

    def learn_one(self, y: RowLike = NOTHING, x: RowLike = None, t: Time | None = None) -> None:  # type: ignore[override]
        """Watch the next row, and learn what is sound in it. `alarms` then has any that it raised."""
        if y is NOTHING:  # river calls the row x
            y, x = x, None
        quick = self._packed(y, x) and not self._stepper.family.may_raise
        quick = quick and (not self._tick(self._buffers[1]) if t is None else self._tap.next_period(t, self._tick))
        if not quick:
            self._run(self._tap.rows(y, x, t, single=True), False)
        elif self._outcome[0] == CHANGED:
            self._watch.incidents.just_ended = []
            self._alarms = self._watch.read_log(self.names, lambda step: 0, functools.partial(self._time_of, t))
        elif self._alarms:
            self._alarms = []

    def _time_of(self, t: Any, step: float) -> Any:
        times = self._tap.time_of_row(int(self._watch.state["steps"] - step))
        return times.labels()[0] if times else t if t is None else read_times([t]).labels()[0]

    def score_one(self, y: RowLike = NOTHING, x: RowLike = None) -> float:  # type: ignore[override]
        """How near the row, if it were next, comes to an alarm: above 1, it is a fault or a suspect.

        A river pipeline asks about each row after it has been learnt, and gets the score that the row had.
        """
        y, x = (x, None) if y is NOTHING else (y, x)  # river calls the row x
        if self._packed(y, x) and (score := self._judge.score(*self._buffers)) >= 0.0:
            return score
        with self._tap.trying(y, x) as stepper:
            judge, twin = Judge(stepper), self._watch.copy()
            twin.fit(judge)
            score = judge.score(twin.state.buffer, *judge.arguments)
        Log(self._watch.state["log"]).asked_again = Log(twin.state["log"]).asked_again
        return score

    def _run(self, rows: AbstractContextManager[Laid], record: bool) -> tuple[Laid, Said]:
        """If the model can refuse a row part of the way, all is put back."""
        before = self._watch.copy() if self._stepper.family.may_raise else None
        try:
            with rows as laid:
                self._fit_channels()
                said = self._watch.run(self._judge, laid, facts(self.model).grid, record)
        except ValueError:
            if before:
                set_watch(self, before)
            raise
        if len(said.scores):
            last = len(said.scores) - 1 if laid.places is None else np.argmax(laid.places)
            self._alarms = [alarm for alarm in said.alarms if alarm.row == last]
        return laid, said

    def learn_many(self, Y: TableLike = NOTHING, X: TableLike | None = None, t: TimesLike | None = None) -> None:
        """Watch a table, as the model takes it."""
        rows, inputs = (X, None) if Y is NOTHING else (Y, X)  # river calls the table X
        self._run(self._tap.rows(rows, inputs, t), False)

    def replay(self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None) -> Watched:
        """The same, and return what was said at each row."""
        laid, said = self._run(self._tap.rows(Y, X, t), True)
        return watched(*said[:4], cells(report(self._stepper.channels, laid.table, said.out, loglik=0.0)))


def watch_of(monitor: Monitor) -> Watch:
    return monitor._watch


def set_watch(monitor: Monitor, watch: Watch) -> None:
    monitor._watch = watch
    monitor._fit_channels()


def go_silent(monitor: Monitor, since: Any, now: Any, watch: Watch | None = None) -> list[Alarm]:
    """See `Watch.go_silent`. A `watch` may stand in for the monitor's own."""
    expected = dict(zip(monitor.names, monitor.model.forecast_dist(1).mean[0].tolist(), strict=True))
    return (watch or monitor._watch).go_silent(expected, since, now)
