"""The panel's state, and what its experts are.

There are eight seasonal profiles. On each run eight filters of a level and a slope, side by side in one register.
With eight plain rules, that makes 72 experts.
"""

import math

import numpy as np

from ....runtime.fields import Part, Record, Rows, derived, learnt, run, scratch, size
from ....runtime.jit import inline
from ....runtime.pointers import Mat, Vec

SEASONS = 3
LOSS_KINDS = 4
LANES = 8
PROFILES = 8
FILTERS = PROFILES * LANES
EXPERTS = FILTERS + LANES

HISTORY, YOUNG_HISTORY = 2048, 256  # rows of the ring; powers of two
CELLS, YOUNG_CELLS = 336, 56  # of a profile: a longer season has several rows to a cell
YOUTH = 160  # rows for which the smaller sizes are enough
MARKS_EACH = 16  # rows whose marks share a double

# A lane for each filter.
GAINS = np.array(
    [
        [1.0, 0.5, 0.15, 0.03, 0.004, 0.9, 0.35, 0.55],  # of the level
        [0.0, 0.0, 0.0, 0.0, 0.0, 0.01, 0.01, 0.12],  # of the slope
        [0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.9],  # the slope's damping
        [0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0],  # whether there is a slope
        [1e100, 0.0, 0.0, 0.0, 0.0, 1e100, 0.0, 0.0],  # huge if wild errors are followed, and not clipped
    ]
)
LEVEL_GAIN, SLOPE_GAIN, DAMPING, SLOPED, UNCLIPPED = range(5)

# An entry for each profile. The first has no season, and its cells hold the size of the errors by phase.
SEASON_OF = 0, 0, 0, 0, 0, 1, 1, 2
RATE_OF = 0.1, 0.05, 0.3, 0.08, 0.35, 0.15, 0.3, 0.1  # for each cycle
MULTIPLIES = False, False, False, True, True, False, True, False
BASE_OF = 0, 0, 0, 0, 0, 1, 3, 5  # the profile whose remainder it describes
ERROR_SIZES, ALL_SEASONS = 0, 7


Place = tuple[int, int, float]  # the two cells that a position lies between, and the second one's share


class Season(Record):
    period: float  # in rows; 0 if there is none
    size: float  # in cells
    elapsed: float  # rows since it began
    found: float  # 0 if it was given, or else 1 + the pooled series that it was found in


class Losses(Record):
    """Mean absolute errors, a lane for each expert."""

    recent: Vec = run(LANES)  # of the next row, over the last few
    lasting: Vec = run(LANES)  # the same over several cycles
    far: Vec = run(LANES)  # of a forecast that is renewed once a cycle
    distant: Vec = run(LANES)  # of one that is renewed every few cycles, over a long past


class Projection(Record):
    level: Vec = run(LANES)
    slope: Vec = run(LANES)


class Filters(Record):
    """Those on one profile."""

    level: Vec = run(LANES)
    slope: Vec = run(LANES)
    far: Projection  # the forecasts that the losses of these names score
    distant: Projection
    usual: Vec = run(LANES)  # the size of error against which a wild one is clipped
    losses: Losses


class Habits(Record):
    """What kind of channel it is. Shares and sizes are running means."""

    count: float
    last: float
    low: float
    high: float
    step: float  # the size of a change that is not zero
    spacing: float  # rows between values
    changes: Vec = run(2)  # the latest first
    rises: float  # the share of changes that are upwards
    falls: float
    has_fallen: float
    flat_run: float  # values since the last change
    lately_at_low: float
    at_low: float
    jump: float  # the latest that was confirmed
    since_jump: float  # values
    spike_rate: float
    spike_size: float  # with its sign


class Errors(Record):
    """Those of one filter that stands for all."""

    latest: Vec = run(3)
    positive: float  # the share
    size: float
    square: float
    signed_square: float


class Panel(Record):
    filters: Rows[Filters] = run(PROFILES, Filters)
    rule_losses: Losses
    seasons: Rows[Season] = run(SEASONS, Season)  # those that its history is long enough for
    window_sums: Vec = run(SEASONS)  # of the last cycle of each
    profile_errors: Vec = run(PROFILES)  # the usual size of a value's distance from each profile
    habits: Habits
    errors: Errors
    rows: float  # that have gone into the ring
    position: float  # of the newest, on the local clock
    first: float  # the row from which the filters last started
    filtered: float  # values since then
    far_age: float  # rows since the far forecasts were made
    distant_age: float
    restart_at: float
    proportional: float  # 1 if zero is near enough for a season to be a factor
    suspect: float  # a value that jumped, which is kept back until the next one confirms it
    suspect_lag: float  # how many rows after the newest it came; 0 if there is none


class Panels(Part):
    capacity: int = size("ring")
    cell_count: int = size("cell")
    of: Rows[Panel] = learnt("channel", Panel, saved="panel", since=3)
    ring: Mat = learnt("channel", "ring", since=3)  # the latest values, with estimates in the gaps
    marks: Mat = learnt("channel", "mark", since=3)
    cells_of: Mat = learnt("panel_profile", "cell", saved="panel_cells", since=3)
    gains: Mat = derived(5, LANES)
    offsets: Vec = scratch(PROFILES)  # a filter's forecast is its trend times its profile's factor, plus its offset
    factors: Vec = scratch(PROFILES)
    forecasts: Vec = scratch(EXPERTS)
    same_phase: Mat = scratch(2, 8)  # the values that the rules saw, sorted, for the first two seasons
    phase_counts: Vec = scratch(2)
    centres: Vec = scratch("ring")
    cell_sums: Mat = scratch(2, "cell")


def panel_axes(channels: int, young: bool) -> dict[str, int]:
    rows = YOUNG_HISTORY if young else HISTORY
    cells = YOUNG_CELLS if young else CELLS
    return {"ring": rows, "mark": rows // MARKS_EACH, "cell": cells, "panel_profile": channels * PROFILES}


@inline
def locate(season: Season, position: float, most: int) -> Place:
    """Among at `most` so many cells."""
    size = min(season.size, float(most))
    at = position - season.period * math.floor(position / season.period)
    if size != season.period:
        at *= size / season.period
    cell = int(at) if 0.0 <= at < size else 0
    return cell, cell + 1 if cell + 1 < size else 0, at - cell
