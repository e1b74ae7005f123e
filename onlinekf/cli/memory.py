"""Whether a job will fit in memory, said before the work and not after it."""

import contextlib
import math
from pathlib import Path

_CHANNEL_BYTES = 100_000  # of `Auto`'s state
_MARGIN = 2**27  # bytes for the compiler, and for Python


class TooLarge(ValueError):
    pass


def _figure(path: str, label: str) -> float:
    """The number after a label, or infinity."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        return float(Path(path).read_text().partition(label)[2].split()[0] if label else Path(path).read_text())
    return math.inf


def free_bytes() -> float:
    """By the machine, the container and the process's own limit. Only Linux tells; elsewhere it is infinite."""
    machine = 1024 * (_figure("/proc/meminfo", "MemAvailable:") + _figure("/proc/meminfo", "SwapFree:"))
    container = _figure("/sys/fs/cgroup/memory.max", "") - _figure("/sys/fs/cgroup/memory.stat", "anon ")
    process = _figure("/proc/self/limits", "Max address space") - 1024 * _figure("/proc/self/status", "VmSize:")
    return min((room for room in (machine, container, process) if math.isfinite(room)), default=math.inf)


def check(needed: float, what: str, advice: str) -> None:
    if needed > _MARGIN and needed + _MARGIN > (free := free_bytes()):
        sizes = f"about {needed / 2**30:.1f} GiB, and {max(0.0, free) / 2**30:.1f} GiB are free"
        raise TooLarge(f"there is not enough memory: {what} would take {sizes}. {advice}")


def check_channels(count: int, copies: int = 1) -> None:
    advice = "Choose fewer with --columns; or, if they are separate feeds, give them as rows with a --key"
    check(float(count) * copies * _CHANNEL_BYTES, f"{count:,} channels", advice)
