"""A panel of small filters, through the kernel that takes eight keys at once."""

import numpy as np

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import filtering as kalman
from ...steps.passes import NO_BLOCKS, NO_SLOTS, Pass
from ...steps.stacks import in_threads
from . import panel_kernel as lanes

_FEWEST_ROWS, _FEWEST_KEYS = 16, 64  # smaller panels do not repay the lanes' set-up
_CHUNK = 2560  # keys whose lanes stay in the cache


def suits_lanes(state: Packed, count: int, keys: int) -> bool:
    if count < _FEWEST_ROWS or keys < _FEWEST_KEYS or state["gate"]:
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
        n, m = state.sizes["state"], state.sizes["channel"]
        variances = np.diag(state["obs_noise"]) ** 2
        self.model = model = np.zeros((2 * n + m + 3, max(n + 2, m)))
        model[: 2 * n + 1, :n] = np.vstack([state["transition"].T, state["state_noise"][:, :n], state["state_offset"]])
        model[2 * n + 1 : -2, : n + 2] = np.c_[state["observation"].T, state["obs_offset"], variances]
        model[-2:, :m] = lanes.constants(variances)
        self.n, self.kernel = n, lanes.filter_lanes(n, m).checked

    def _general(self, buffer: Array, t: int, keys: Array, first: int, stop: int) -> None:
        """Row t of some `keys`, which count from `first`."""
        rows, *out = (table[t, first:stop] for table in (self.panel, *self.out))
        inputs, logliks = np.empty((len(rows), 0)), np.empty(len(rows))
        kalman.FAMILY.run(
            buffer, self.blocks, self.slots[first:stop], keys, NO_SLOTS, NO_BLOCKS, rows, inputs, *out, logliks, inputs
        )

    def _chunk(self, buffer: Array, first: int, stop: int) -> None:
        last, diffuse = len(self.panel) - 1, self.state.within(self.blocks, "next_diffuse_count")
        slots, keys, whole = self.slots[first:stop], np.arange(stop - first), (stop - first) & -lanes.LANES
        begin, waiting, early = np.zeros(len(keys), np.int64), keys, []
        for t in range(last):
            if not len(waiting := waiting[(diffuse[slots[waiting]] > 0) | (waiting >= whole)]):
                break
            self._general(buffer, t, waiting, first, stop)
            early += [(table[t], first + waiting, table[t, first + waiting]) for table in self.out]
            begin[waiting] = t + 1
        stride = whole | lanes.LANES  # an odd number of cache lines, or a key's rows would evict each other
        start, state = np.empty((2, self.n * (self.n + 2) + 3, stride))
        lanes.unpack(buffer, self.blocks, slots[:whole], start, np.zeros((7, 4)))
        tables = [table.reshape(len(table), -1) for table in (self.panel, *self.out)]
        self.kernel(self.model, start, state, begin[:whole], first, last, *tables)
        lanes.repack(buffer, self.blocks, slots[:whole], state, last - begin)
        self._general(buffer, last, keys, first, stop)
        for row, places, values in early:
            row[places] = values

    def __call__(self, first: int, stop: int) -> None:
        buffer = self.state.copy().buffer
        for low in range(first, stop, _CHUNK):
            self._chunk(buffer, low, min(stop, low + _CHUNK))


def run_lanes(state: Packed, blocks: Array, slots: Array, panel: Array, out: Pass, threads: int) -> None:
    """Learn a panel (rows, keys, channels) of a small Kalman model. The rows' log-likelihoods are not recorded."""

    def touch(first: int, stop: int) -> None:  # or the threads would wait for each other at every new page
        for table in out[:3]:
            table[first:stop].ravel()[::512] = 0.0

    if threads > 1:
        in_threads(touch, [len(out.std) * i // threads for i in range(threads + 1)])
    cuts = [len(slots) * i // threads & -lanes.LANES for i in range(threads)]
    in_threads(_Lanes(state, blocks, slots, panel, out), [*cuts, len(slots)])
