"""Timing and reporting."""

import gc
import time
import tracemalloc


def best(*jobs, rounds=7, span=0):
    """Each job's least time. They take turns, so that a slow moment of the machine hits all alike.

    More rounds follow until `span` seconds have passed, as a slow spell can outlast a few short ones.
    """
    least, end = [float("inf")] * len(jobs), time.perf_counter() + span
    while rounds >= 0 or time.perf_counter() < end:  # the first round also warms up
        rounds -= 1
        for i, job in enumerate(jobs):
            gc.collect()
            start = time.perf_counter()
            job()
            least[i] = min(least[i], time.perf_counter() - start)
    return least


def memory(job):
    """The bytes that a job's result holds, and the peak on the way."""
    job()
    gc.collect()
    tracemalloc.start()
    result = job()
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return held, peak


def seconds(value):
    unit, name = next(
        pair for pair in [(1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")] if value >= pair[0] or pair[1] == "ns"
    )
    return f"{value / unit:.3g} {name}"


def show(label, text):
    print(f"{label:<68} {text}", flush=True)


def compare(label, ours, peer, target=""):
    show(label, f"ours {seconds(ours):>9}  peer {seconds(peer):>9}  {peer / ours:7.2f} x  {target}")


def race(label, ours, peer, per=1, target="", rounds=7):
    compare(label, *(time / per for time in best(ours, peer, rounds=rounds, span=8)), target)
