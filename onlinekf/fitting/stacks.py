"""Passes over many keys, whose states are the rows of one array of blocks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..kernels import kalman, lanes
from ..kernels.dense import padded
from ..kernels.family import Family
from ..kernels.packed import Packed
from ..kernels.views import Array
from .passes import Pass

_FEWEST_ROWS, _FEWEST_KEYS = 16, 64  # smaller panels do not repay the lanes' set-up
_CHUNK = 2048  # keys whose lanes stay in the cache


def _spread(work: Callable[[int, int], None], cuts: list[int]) -> None:
    """Run each stretch in a thread of its own. None outlives the call, so forking stays safe."""
    if len(cuts) == 2:
        return work(*cuts)
    with ThreadPoolExecutor(len(cuts) - 2) as pool:
        others = pool.map(work, cuts[1:], cuts[2:])
        work(*cuts[:2])
        list(others)


def run_rows(
    family: Family, state: Packed, blocks: Array, slots: Array, rows: Array, inputs: Array, out: Pass, threads: int
) -> None:
    """Learn row t into blocks[slots[t]], in order; a slot of -1 skips its row. `state` lends its constants."""
    order = np.argsort(slots, kind="stable")
    ranked = slots[order]
    if len(order) and ranked[-1] >= 0:
        starts = np.searchsorted(ranked, np.maximum(0, ranked[np.arange(threads) * len(order) // threads]))
        _spread(
            lambda first, stop: family.run(state.copy().buffer, blocks, slots, order[first:stop], rows, inputs, *out),
            [*np.unique(starts).tolist(), len(order)],
        )


def suits_lanes(family: Family, state: Packed, count: int, keys: int) -> bool:
    if family is not kalman.FAMILY or count < _FEWEST_ROWS or keys < _FEWEST_KEYS or state["gate"]:
        return False
    sizes, noise = state.sizes, state["obs_noise"]
    small = sizes["state"] <= lanes.MOST_STATES and sizes["channel"] <= lanes.MOST_CHANNELS and not sizes["input"]
    spread = (
        max(np.abs(state[name]).max() for name in ("state_noise", "next_factor")) * np.abs(state["observation"]).max()
    )
    return small and not np.triu(noise, 1).any() and np.diag(noise).min() > max(1e-100, 1e-13 * spread)


class _Lanes:
    """A panel's pass. The general step takes each key's diffuse rows, and its last, which completes its state."""

    def __init__(self, state: Packed, blocks: Array, slots: Array, panel: Array, out: Pass) -> None:
        self.state, self.blocks, self.slots, self.panel = state, blocks, slots, panel
        self.out = [table.reshape(panel.shape) for table in out[:3]]
        self.n, self.m = n, m = state.sizes["state"], state.sizes["channel"]
        variances = np.diag(state["obs_noise"]) ** 2
        self.model = model = np.zeros((2 * n + m + 3, max(n + 2, m)))
        model[: 2 * n + 1, :n] = np.vstack([state["transition"].T, state["state_noise"][:, :n], state["state_offset"]])
        model[2 * n + 1 : -2, : n + 2] = np.c_[state["observation"].T, state["obs_offset"], variances]
        model[-2:, :m] = lanes.constants(variances)
        self.kernel = lanes.filter_lanes(n, m).checked

    def _general(self, t: int, keys: Array) -> tuple[int, Array, Pass]:
        out, order = Pass.empty(len(keys), self.m), np.arange(len(keys))
        buffer, rows = self.state.copy().buffer, self.panel[t, keys]
        kalman.FAMILY.run(buffer, self.blocks, self.slots[keys], order, rows, np.empty((len(keys), 0)), *out)
        return t, keys, out

    def _vectorised(self, first: int, stop: int, begin: Array) -> None:
        n, m, slots, last = self.n, self.m, self.slots[first:stop], len(self.panel) - 1

        def field(name: str) -> Array:
            return self.state.within(self.blocks, name)

        factor = np.ascontiguousarray(field("next_factor")[slots, :, :n].transpose(1, 2, 0))
        for i in range(n - 1):  # a row with no pivot is folded into those below it
            for j in range(i + 1, n):
                if (loose := np.flatnonzero((factor[i, i] == 0) & (factor[i, j] != 0))).size:
                    a, b = factor[j][:, loose], factor[i][:, loose]
                    norm = np.hypot(a[j], b[j])
                    factor[j][:, loose], factor[i][:, loose] = (
                        (a[j] * a + b[j] * b) / norm,
                        (a[j] * b - b[j] * a) / norm,
                    )
        pivots = factor[range(n), range(n)]
        unit = (factor / np.where(pivots != 0, pivots, 1.0)[:, None]).reshape(n * n, -1)
        sums = np.zeros((3, len(slots))) + [[0], [1], [0]]
        start = np.vstack([field("next_mean")[slots, padded(m) :][:, :n].T, pivots**2, unit, sums])
        state = np.empty(start.shape)
        tables = [table.reshape(len(table), -1) for table in (self.panel, *self.out)]
        self.kernel(self.model, np.ascontiguousarray(start), state, begin, first, last, *tables)
        state, slots, begin = state[:, begin < last], slots[begin < last], begin[begin < last]
        unit = state[2 * n : -3].T.reshape(-1, n, n) * np.tri(n, k=-1).T + np.eye(n)
        field("next_factor")[slots, :, :n] = np.sqrt(state[n : 2 * n].T)[:, :, None] * unit
        field("next_mean")[slots, padded(m) : padded(m) + n] = state[:n].T
        field("next_mean")[slots, :m] = state[:n].T @ self.state["observation"] + self.state["obs_offset"]
        field("loglik")[slots] -= 0.5 * (state[-3] + np.log(state[-2]) + state[-1])
        field("rows")[slots] += last - begin
        field("steady")[slots] = 0.0

    def __call__(self, first: int, stop: int) -> None:
        last, diffuse = len(self.panel) - 1, self.state.within(self.blocks, "next_diffuse_count")
        for low in range(first, stop, _CHUNK):
            keys = np.arange(low, min(stop, low + _CHUNK))
            whole, begin, waiting, results = low + len(keys) // 4 * 4, np.zeros(len(keys), np.int64), keys, []
            for t in range(last):
                if not len(waiting := waiting[(diffuse[self.slots[waiting]] > 0) | (waiting >= whole)]):
                    break
                results.append(self._general(t, waiting))
                begin[waiting - low] = t + 1
            self._vectorised(low, whole, begin[: whole - low])
            for t, done, result in [*results, self._general(last, keys)]:
                for table, values in zip(self.out, result, strict=False):
                    table[t, done] = values


def run_lanes(state: Packed, blocks: Array, slots: Array, panel: Array, out: Pass, threads: int) -> None:
    """Learn a panel (rows, keys, channels) of a small Kalman model. The rows' log-likelihoods are not recorded."""
    cuts = [len(slots) * i // threads // 4 * 4 for i in range(threads)]
    _spread(_Lanes(state, blocks, slots, panel, out), [*cuts, len(slots)])
