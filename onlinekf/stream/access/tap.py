"""A place between a row and a model's step, for a wrapper that looks at the row first."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...steps.family import Family
from ..forecaster import Forecaster
from ..layout import Laid
from ..ports import Port
from ..tables import Names
from ..time.stamps import Times


class Stepper(NamedTuple):
    """What a compiled loop needs of a model. It holds until the model meets new names."""

    family: Family
    state: Packed
    channels: Port
    inputs: Port


class Tap:
    """The wrapper takes each row through the step itself."""

    def __init__(self, model: Forecaster) -> None:
        self._model = model
        model._reserve(math.inf)  # a row is judged before it is learnt, so the step must not refuse it

    def stepper(self, known: Stepper | None = None) -> Stepper:
        """The `known` one, if that still holds."""
        model = self._model
        if known and known.channels is model._y:
            return known
        return Stepper(model._family, model._state, model._y, model._x)

    def next_period(self, t: Any, learn: Callable[[Array], bool]) -> bool:
        """Have `learn` take the row in the buffer through the step, if `t` is plainly the next period."""
        return self._model._learn_next(t, learn)

    @contextlib.contextmanager
    def rows(self, Y: Any, X: Any, t: Any, single: bool = False) -> Iterator[Laid]:
        """A table, or a `single` row, laid out in time. All its rows must go through the step.

        If the step refuses one part of the way, the model goes back to where it was.
        """
        model = self._model
        with model._all_or_nothing() if model._family.may_raise else contextlib.nullcontext():
            yield model._arranged_row(Y, X, t) if single else model._arranged(Y, X, t)

    @contextlib.contextmanager
    def trying(self, y: Any, x: Any) -> Iterator[Stepper]:
        """With any row in the buffer, even one with new names. Afterwards the model is as it was."""
        with self._model._trial():
            self._model._enter(y, x)
            yield self.stepper()

    def time_of_row(self, back: int) -> Times | None:
        """Of the row so far before the latest."""
        return self._model._timeline(-back, -back)()[0]


def estimate_of(model: Forecaster, row: Any = None) -> tuple[Names, Array]:
    """A row with its gaps estimated, if it were next; or else the latest."""
    return (model._y.names, model._now) if row is None else model._preview(row, None, True)[1:]


def surprise_of(model: Forecaster, row: Any) -> float:
    """The root mean square of a row's whitened errors, if it were next."""
    return model._preview(row, None, False)[0]


def learnt_names(model: Forecaster) -> Names:
    """The channels of a model that has had a row."""
    return model._y.names if model._state["rows"] else ()
