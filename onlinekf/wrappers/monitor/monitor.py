"""`Monitor`: say when a feed goes wrong, which channel, and how."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import base

from ... import checks, registry
from ...runtime.pointers import Array
from ...steps.row import out_of_range
from ...stream.forecaster import NOTHING, Forecaster
from ...stream.layout import Laid, report
from ...stream.protocol import core
from ...stream.results import cells
from ...stream.saved import Saved
from ...stream.tables import Names
from ...stream.time.stamps import read_times
from .kernel import CHANGED, REFUSED
from .layout import SCORE
from .results import Alarm, Watched, watched
from .watch import Judge, Said, Watch, from_plain, plain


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
                f"model must be one of onlinekf's forecasters, and no wrapper, as a monitor takes each row once: "
                f"not {model!r}"
            )
        self.model, self._core = model, core(model)
        self._core.reserve(math.inf)  # a row is judged before it is learnt, so the model must not refuse it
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
        self._judge = Judge(self._core)
        self._watch.fit(self._judge.y.size)
        self._habits = self._watch.state.buffer

    def _dump(self) -> dict[str, Any]:
        return self._watch.dump() | {"alarms": [*map(plain, self._alarms)]}

    def _load(self, state: dict[str, Any]) -> None:
        checks.integer("channels", state["channels"], 0, len(self.names))
        self._watch.load(state)
        self._alarms = [from_plain(*saved) for saved in state["alarms"]]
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
        if self._core.channels is not self._judge.y:
            self._fit_channels()
        inputs = self._judge.x
        if not self._judge.y.take(y):
            return False
        return x is None and not inputs.size or inputs.take(x) and not out_of_range(inputs.target)

    def _learn(self, buffer: Array) -> bool:
        """As a family's `learn`."""
        self._outcome[0] = outcome = self._judge(self._habits, True)
        return outcome == REFUSED or self._core.family.learn(buffer)

    def learn_one(self, y: Any = NOTHING, x: Any = None, t: Any = None) -> None:  # type: ignore[override]
        """Watch the next row, and learn what is sound in it. `alarms` then has any that it raised."""
        if y is NOTHING:  # river calls the row x
            y, x = x, None
        quick = self._packed(y, x)
        quick = quick and (not self._learn(self._judge.buffer) if t is None else self._core.learn_next(t, self._learn))
        if not quick:
            self._run(self._core.arranged_row(y, x, t), False)
        elif self._outcome[0] == CHANGED:
            self._alarms = self._watch.note(self.names, 0, functools.partial(self._time_back, t))
        elif self._alarms:
            self._alarms = []

    def _time_back(self, t: Any, rows: int) -> Any:
        times = self._core.timeline(-rows, -rows)()[0]
        return times.labels()[0] if times else t if t is None else read_times([t]).labels()[0]

    def score_one(self, y: Any = NOTHING, x: Any = None) -> float:  # type: ignore[override]
        """How near the row, if it were next, comes to an alarm: above 1, it is a fault or a suspect."""
        y, x = (x, None) if y is NOTHING else (y, x)  # river calls the row x
        if self._packed(y, x) and self._judge(self._habits, False) != REFUSED:
            return float(self._habits[SCORE])
        with self._core.trial():
            laid, twin = self._core.arranged_row(y, x, None), self._watch.copy()
            judge = Judge(self._core)
            twin.fit(judge.y.size)
            judge.y.target[:], judge.x.target[:] = laid.rows[0], laid.inputs[0]
            judge(twin.state.buffer, False)
            return twin.state["score"]

    def _run(self, laid: Laid, record: bool) -> Said:
        said = self._watch.run(self._core, laid, self._core.clock_for(False).grid, record)
        self._fit_channels()
        if len(said.scores):
            last = len(said.scores) - 1 if laid.places is None else np.argmax(laid.places)
            self._alarms = [alarm for alarm in said.alarms if alarm.row == last]
        return said

    def learn_many(self, Y: Any = NOTHING, X: Any = None, t: Any = None) -> None:
        """Watch a table, as the model takes it."""
        Y, X = (X, None) if Y is NOTHING else (Y, X)  # river calls the table X
        self._run(self._core.arranged(Y, X, t), False)

    def replay(self, Y: Any, X: Any = None, t: Any = None) -> Watched:
        """The same, and return what was said at each row."""
        laid = self._core.arranged(Y, X, t)
        said = self._run(laid, True)
        return watched(*said[:3], cells(report(self._judge.y, laid.table, said.out, loglik=0.0)))


def watch_of(monitor: Monitor) -> Watch:
    return monitor._watch


def set_watch(monitor: Monitor, watch: Watch) -> None:
    monitor._watch = watch
    monitor._fit_channels()
