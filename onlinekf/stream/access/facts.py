"""What a model takes, whichever wrappers stand around it."""

from typing import Any, NamedTuple

from ..estimator import Compiled
from ..tables import Names
from ..time.calendar import Frequency


class Facts(NamedTuple):
    inputs: Names
    channels: Names
    grid: Frequency | None  # given, or inferred so far
    clock_rule: str  # see `Clock`


def innermost(model: Any) -> Any:
    """The estimator that stands for a wrapper, or the model itself."""
    while not isinstance(model, Compiled):
        model = model._inner()
    return model


def facts(model: Any) -> Facts:
    model = innermost(model)
    return Facts(model._x.names, model._y.names, model._clock.grid, model._clock.rule)
