"""Thresholds that the stream itself sets, with no model of its tails.

For each statistic a channel keeps its largest peaks, one to a block of values. Among N values, the peak of rank
r was passed a share r / N of the time. While the wanted rank is under 1, the threshold lies beyond the largest
peak, by the spacing of those below it.
"""

import math

from ...runtime.jit import kernel
from ...runtime.pointers import Vec

PEAKS = 32
THRESHOLD, VALUES, FILLED, PEAK, RECORD = range(PEAKS, PEAKS + 5)  # a record's entries after its peaks, and its length
_SPACED = 10  # the spacing is that of so many peaks


@kernel
def note(record: Vec, value: float, share: float, least: float, reach: float, margin: float) -> None:
    """Count a value of a statistic that may pass its threshold this `share` of the time, which is at least `least`."""
    record[VALUES] += 1.0
    record[FILLED] += 1.0
    record[PEAK] = max(record[PEAK], value)
    if record[FILLED] < min(32.0, 0.05 / share):
        return
    at = PEAKS
    while at > 0 and record[at - 1] < record[PEAK]:
        at -= 1
        if at + 1 < PEAKS:
            record[at + 1] = record[at]
    if at < PEAKS:
        record[at] = record[PEAK]
    record[FILLED] = record[PEAK] = 0.0
    if share * record[VALUES] > PEAKS / 2:  # forget half the past, by every other peak
        for i in range(PEAKS):
            record[i] = (record[2 * i] + record[2 * i + 1]) / 2 if 2 * i < PEAKS else 0.0
        record[VALUES] /= 2.0
    rank = share * record[VALUES]
    if rank >= 1.0:
        whole = int(rank)
        found = record[whole - 1] + (rank - whole) * (record[whole] - record[whole - 1])
    else:
        count, spacing = max(1, min(_SPACED, int(record[VALUES] / 64))), 0.0
        for i in range(count):
            spacing += (record[i] - record[count]) / count
        found = record[0] + (reach * spacing + margin * record[0]) * math.log(1.0 / rank)
    record[THRESHOLD] = max(found, least)
