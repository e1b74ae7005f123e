"""A forecast, split into its parts."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..runtime.pointers import Array
from . import plots
from .frames import Frame, dated_frame
from .interface.types import AxesLike, Drawn
from .tables import Names
from .time.stamps import Dress, Times


@dataclasses.dataclass(frozen=True)
class Explanation:
    """`parts` has an array (horizon, channels) for the level, the trend, each season, the calendar and the inputs.

    They sum to the forecast, `mean`. The last axis follows `names`.
    """

    parts: dict[str, Array]
    mean: Array
    names: Names
    _times: Times | None = dataclasses.field(default=None, repr=False)
    _dress: Dress | None = dataclasses.field(default=None, repr=False)

    @property
    def times(self) -> list[Any] | None:
        """The time of each row, or None if the model knows none."""
        return self._times and self._times.labels()

    def _rows(self) -> Times | Array:
        return self._times or np.arange(1, len(self.mean) + 1)

    def to_frame(self) -> Frame:
        """The time, or else the `horizon`; and for each channel its forecast NAME, then NAME_level and so on."""
        parts = {"": self.mean} | {f"_{name}": part for name, part in self.parts.items()}
        return dated_frame(self._rows(), self._dress, self.names, parts, "horizon")

    def plot(self, ax: AxesLike | None = None, channel: Hashable = None) -> Drawn:
        """Draw the forecast of one channel, by default the first, and a panel for each part. Returns the axes."""
        if channel is not None and channel not in self.names:
            raise ValueError(f"there is no channel {channel!r}: the model has {self.names!r:.200}")
        j = 0 if channel is None else self.names.index(channel)
        lines = {self.names[j]: self.mean, "level and trend": self.parts["level"] + self.parts["trend"]}
        lines |= {name: part for name, part in list(self.parts.items())[2:] if part[:, j].any()}
        ax, axes = plots.panels(ax, list(lines))
        x = plots.axis(axes, self._rows())
        for panel, line in zip(axes, lines.values(), strict=False):
            panel.plot(x, line[:, j], color=plots.BLUE, linewidth=1.4)
            panel.grid(alpha=0.3)
        return ax
