"""A bank's forecasts."""

from collections.abc import Hashable
from statistics import NormalDist
from typing import Any

import numpy as np

from ... import checks
from ...runtime.pointers import Array
from ...stream.frames import Frame, headings, new_frame
from ...stream.results import at_score, half_width
from ...stream.tables import Names
from ...stream.time.stamps import Times


class Forecasts:
    """`mean` and `std` are (horizon, keys, channels), in the order of `keys` and `names`."""

    def __init__(self, keys: list[Hashable], key_name: Any, names: Names, planes: Array, timelines: list[Any]) -> None:
        self.keys, self.names, self.mean, self.std = keys, names, planes[0], planes[1]
        self._key_name, self._shape, self._timelines = key_name, planes[2:] if len(planes) > 2 else None, timelines

    def quantile(self, q: float) -> Array:
        return at_score(self.mean, self.std, self._shape, NormalDist().inv_cdf(checks.number("q", q, 0, 1, "()")))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        z = half_width(level)
        return at_score(self.mean, self.std, self._shape, -z), at_score(self.mean, self.std, self._shape, z)

    @property
    def times(self) -> list[list[Any] | None]:
        """For each key, the times of its rows, or None if it knows none."""
        return [times and times.labels() for times in key_times(self)]

    def to_frame(self, level: float = 0.9) -> Frame:
        """A long frame: the key; the time, or else the `horizon`; and NAME, NAME_lo and NAME_hi for each channel."""
        horizon, found, dress = len(self.mean), key_times(self), self._timelines[-1]()[1]
        when: Any = np.tile(np.arange(1, horizon + 1), len(self.keys))
        if dress and any(found):
            unknown = Times(*np.full((2, horizon), np.nan), dress)  # type: ignore[call-arg]
            when = Times(*(np.concatenate([(times or unknown)[i] for times in found]) for i in (0, 1)), dress)  # type: ignore[call-arg, arg-type]
        parts = self.mean, *self.interval(level)
        columns = [[key for key in self.keys for _ in range(horizon)], when]
        columns += [part[:, :, j].T.ravel() for j in range(len(self.names)) for part in parts]
        labels = headings(
            [self._key_name, dress.name if dress and any(found) else "horizon"], self.names, ("", "_lo", "_hi")
        )
        return new_frame(dict(zip(labels, columns, strict=True)), dress)


def key_times(forecasts: Forecasts) -> list[Times | None]:
    return [timeline()[0] for timeline in forecasts._timelines]
