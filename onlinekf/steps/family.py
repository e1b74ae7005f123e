"""What a model's kernels must offer, and the loops around its step.

A family is a subclass of `Row`, and these kernels on it:

    expect(model)   from the inputs x, write the next row's prediction to `predicted`; change no state
    step(model)     from the row y and inputs x, write `predicted`, `std` and `now`, advance the state, and return
                    the row's log-likelihood
    ahead(model, inputs, columns, horizon, out, planes, work)
                    write a forecast, and change no state. Row t of plane p is out[p * horizon + t]: the means,
                    the deviations, and whatever else the family has. By default it steps through empty rows.

`learn_one`, `replay`, questions and `Bank` all reach that one step, through the loops of `loops`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

from ..runtime.jit import Entry, Uncounted, inline, kernel
from ..runtime.links import FORECAST, STEP
from ..runtime.pointers import Array, Mat, table, view
from . import loops
from .loops import MATRIX, STACK, VECTOR
from .row import Row, any_too_large, keep_front, restore_front

M = TypeVar("M", bound=Row)


@inline
def _as_it_is(row: Row, t: int, learning: bool) -> None:
    pass


def _through_empty_rows(step: Callable[[M], float], widen: Callable[[M, int, bool], None]) -> Callable[..., None]:
    def ahead(model: M, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
        keep_front(model)
        learning = model.frozen == 0.0
        model.frozen = 1.0
        for t in range(horizon):
            for j in range(model.channels):
                model.y[j] = math.nan
            for j in range(model.inputs):
                model.x[j] = inputs[t, j]
            step(model)
            if planes > 1:
                widen(model, t, learning)
            for j in range(model.channels):
                out[t, j] = model.predicted[j]
                if planes > 1:
                    out[horizon + t, j] = model.std[j]
        restore_front(model)

    ahead.__qualname__ = f"{step.__module__}.through_empty_rows"
    return kernel(ahead)


def _entries(
    kind: type[M], step: Callable[[M], float], expect: Callable[[M], None], ahead: Callable[..., None]
) -> tuple[Any, ...]:
    def take_step(buffer: Array) -> float:
        return step(kind(view(buffer)))

    def peek(buffer: Array) -> float:
        """Predict from x. Returns the first channel, or NaN if a value is out of range."""
        model = kind(view(buffer))
        if any_too_large(model.x, model.inputs):
            return math.nan
        expect(model)
        return model.predicted[0] if model.channels else 0.0

    def forecast(buffer: Array, inputs: Array, out: Array, work: Array) -> float:
        """`out` is (planes, horizon, channels)."""
        model = kind(view(buffer))
        planes, horizon, channels = out.shape
        if channels != model.channels:
            raise ValueError("a forecast's table does not fit the model")
        spare = table(work, horizon if planes > 1 else 0, 0)
        ahead(model, table(inputs, horizon, model.inputs), inputs.shape[1], horizon, view(out), planes, spare)
        return 0.0

    return take_step, peek, forecast


class Family(Uncounted):
    """The compiled entries of one family. `widen(model, t, learning)` may correct `std` in the default `ahead`.

    Each is compiled when it is first asked for.
    """

    def __init__(
        self,
        kind: type[M],
        step: Callable[[M], float],
        expect: Callable[[M], None],
        ahead: Callable[..., None] | None = None,
        widen: Callable[[M, int, bool], None] = _as_it_is,
        may_raise: bool = False,
    ) -> None:
        super().__init__(step.__module__)
        self.layout = kind.layout
        self.may_raise = may_raise  # whether its step can refuse a row that has passed the checks
        take_step, peek, forecast = _entries(kind, step, expect, ahead or _through_empty_rows(step, widen))
        self.step = self._declare(take_step, f"f8({VECTOR})")
        self._peek = self._declare(peek, f"f8({VECTOR})")
        self._forecast = self._declare(forecast, f"f8({VECTOR}, {MATRIX}, {STACK}, {MATRIX})")

    def _declare(self, function: Any, signature: str) -> Entry:
        function.__qualname__ = f"{self.__name__}.{function.__name__}"  # numba names its cache files by this
        return Entry(function, signature, False, self.__name__)

    def linked(self, loop: Entry) -> Entry:
        """One of the shared loops, which can now call this family's step."""
        self.layout.links.link(STEP, self.step)
        return loop

    @functools.cached_property
    def learn(self) -> Callable[[Array], bool]:
        """`loops.tick`. Like the others but `run`, it is for calls on a state's own buffer, and checks no types."""
        return self.linked(loops.tick).direct

    @functools.cached_property
    def trial(self) -> Callable[[Array, bool], float]:
        return self.linked(loops.trial).direct

    @functools.cached_property
    def run(self) -> Callable[..., None]:
        return self.linked(loops.run).checked

    @functools.cached_property
    def predict(self) -> Callable[[Array], float]:
        return self._peek.direct

    @functools.cached_property
    def forecast(self) -> Callable[[Array, Array, Array, Array], float]:
        self.layout.links.link(FORECAST, self._forecast)
        return self._forecast.direct
