"""All that the wrappers, checkpoints, Spark and the command line may use of a model, beside its public verbs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

from ..runtime.packed import Packed
from ..runtime.pointers import Array
from ..steps.family import Family
from ..steps.passes import Pass
from .estimator import Compiled, Snapshot
from .forecaster import Outlook
from .layout import Laid
from .ports import Port
from .results import Distribution, Replay
from .tables import Names, Rejects, Table
from .time.clock import Clock, Plan
from .time.stamps import Dress, Times


@runtime_checkable
class Saveable(Protocol):
    """Its whole state is a dict of named, plain values."""

    def __getstate__(self) -> dict[str, Any]: ...
    def __setstate__(self, state: dict[str, Any]) -> None: ...


class Core(Protocol):
    """A compiled estimator from the inside."""

    @property
    def model(self) -> Any:
        """The estimator itself."""

    @property
    def family(self) -> Family:
        """Its compiled step."""

    @property
    def state(self) -> Packed:
        """The fields that `steps.family` declares may be read, and `frozen` written."""

    @property
    def channels(self) -> Port: ...

    @property
    def inputs(self) -> Port: ...

    def read_inputs(self, x: Any) -> Table: ...

    def read_tables(self, Y: Any, X: Any, rejects: Rejects = None, t: Any = None) -> tuple[Table, Table]: ...

    def admit(self, rows: Table, inputs: Table) -> Table:
        """Make room for the tables' names, and return the inputs to learn. This may replace the state and the ports."""

    def arranged(self, Y: Any, X: Any, t: Any = None) -> Laid:
        """Read and admit tables, and lay them out in time. All their rows must then go through the step."""

    def enter(self, y: Any, x: Any) -> None:
        """Check one row, and put it in the buffer."""

    def arranged_row(self, y: Any, x: Any, t: Any) -> Laid: ...

    def learn_next(self, t: Any, learn: Callable[[Array], bool]) -> bool:
        """Have `learn` take the row in the buffer through the step, if `t` is plainly the next period."""

    def step_inputs(self, inputs: Array) -> Array:
        """The inputs in slot order, with any that the step wants of its own."""

    def report(self, table: Table, out: Pass) -> Replay: ...

    def snapshot(self) -> Snapshot: ...

    def rewind(self, snapshot: Snapshot) -> None:
        """Go back to a snapshot, with today's settings."""

    def apply(self, settings: dict[str, float | None] | None = None) -> dict[str, float | None]:
        """Have the step use other settings for a while. Returns the estimator's own."""

    def trial(self) -> AbstractContextManager[None]:
        """Whatever is learnt inside is undone."""

    def dump(self) -> dict[str, Any]: ...

    def load(self, state: dict[str, Any]) -> None: ...

    def upgrade(self, state: Packed, version: int) -> None:
        """Fill in the fields that an older format lacks."""

    def reserve(self, rows: float) -> None:
        """Make room for so many rows in all. This may replace the state and the ports."""

    def check_stack(self, xs: bool = True) -> None:
        """Raise if copies of it cannot be stacked, or, with no `xs`, cannot forecast."""

    def run_panel(self, blocks: Array, slots: Array, rows: Array, out: Pass, threads: int) -> bool:
        """Learn a panel (rows, keys, channels) by a faster route than its step, if it has one."""

    def clock_for(self, explicit: bool) -> Clock:
        """Its clock, for times that a table came with, or that were given explicitly."""

    def set_clock(self, clock: Clock) -> None: ...

    def on_grid(self, freq: Any) -> Any:
        """A copy of the estimator with another `freq`."""

    def given(self, table: Table, plan: Plan | None, **options: Any) -> dict[str, Array]:
        """What each row brings for the step, such as its `dt`."""

    def timeline(self, horizon: int, first: int = 1) -> Callable[[], tuple[Times | None, Dress | None]]: ...

    def rows_in(self, horizon: Any) -> Any:
        """A horizon that may be a duration, in rows."""

    def future(self, horizon: Any, xs: Any) -> Array:
        """The checked inputs of a forecast, a row for each of its rows."""

    def forecast_planes(self, inputs: Array, planes: int) -> Array:
        """The means; with two planes, the deviations too."""

    def coming_planes(self, inputs: Array, planes: int) -> Array:
        """The same at the times of `timeline`, which may skip those at which the feed is closed."""

    def distribution(self, inputs: Array, timeline: Any = None) -> Distribution: ...

    def preview(self, y: Any, x: Any, gate: bool) -> tuple[float, Names, Array]:
        """If this row were next: its surprise, and its estimate with the names."""

    def outlook(self, inputs: Array) -> Outlook:
        """The coming rows as a linear system."""


class _Core:
    """The `Core` of an estimator, whose own members have an underscore to keep them out of the public interface."""

    def __init__(self, model: Any) -> None:
        self.model, self.family = model, model._family

    state = property(lambda self: self.model._state)
    channels = property(lambda self: self.model._y)
    inputs = property(lambda self: self.model._x)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(Core) or name.startswith("_"):
            raise AttributeError(name)
        vars(self)[name] = method = getattr(self.model, f"_{name}")
        return method


def core(model: Any) -> Core:
    """The core of an estimator, or of the one that stands for it inside a wrapper."""
    while not isinstance(model, Compiled):
        model = model._inner()
    return _Core(model)
