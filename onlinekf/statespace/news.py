"""Why an estimate moved: the split of a release's effect at fixed parameters."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.pointers import Array
from . import inference
from .system import Linear


class Item(NamedTuple):
    """One value of a release. For a revision, `expected` is the value that it replaces."""

    value: float
    expected: float
    weight: float

    @property
    def surprise(self) -> float:
        return self.value - self.expected

    @property
    def impact(self) -> float:
        return self.weight * self.surprise


@dataclasses.dataclass(frozen=True)
class News:
    """A target's estimate `before` and `after` a release, and an `Item` for each channel in it.

    The impacts of `revisions` and `releases` add up to `move`. Revisions are applied first, so a surprise
    is measured against what the revised data led one to expect.
    """

    before: float
    after: float
    releases: dict[Hashable, Item]
    revisions: dict[Hashable, Item]

    @property
    def move(self) -> float:
        return self.after - self.before


def rekeyed(news: News, key: Callable[[Any], Hashable]) -> News:
    parts = ({key(old): item for old, item in items.items()} for items in (news.releases, news.revisions))
    return News(news.before, news.after, *parts)


def decompose(system: Linear, controls: Array, offsets: Array, old: Array, new: Array, target: tuple[int, int]) -> News:
    """The news of going from the table `old` to `new`, by (row, channel). Weights are responses to a unit."""

    def estimates(rows: Array) -> Array:
        return np.where(np.isnan(rows), inference.smooth(system, rows - offsets, controls).channels + offsets, rows)

    def items(rows: Array, cells: Array, expected: Array) -> dict[Hashable, Item]:
        found: dict[Hashable, Item] = {}
        for t, j in np.argwhere(cells).tolist():
            unit = 0.0 * rows
            unit[t, j] = 1.0
            weight = inference.smooth(at_rest, unit, np.zeros_like(controls)).channels[target]
            found[t, j] = Item(float(new[t, j]), float(expected[t, j]), float(weight))
        return found

    at_rest = dataclasses.replace(
        system, mean=0 * system.mean, state_offset=0 * system.state_offset, obs_offset=0 * system.obs_offset
    )
    known = ~np.isnan(old)
    revised = np.where(known, new, np.nan)
    releases, revisions = items(new, ~known & ~np.isnan(new), estimates(revised)), items(old, known & (old != new), old)
    return News(float(estimates(old)[target]), float(estimates(new)[target]), releases, revisions)
