"""`Auto`'s state. docs/auto.md describes the method.

Each channel has a regression for each band of horizons, of y(t + h) - y(t) on features that are in y's unit.
The columns that are most often zero come first, where they cost nothing:

    [ third season | near only | level | first season | second season | inputs | target ]
"""

from ...runtime.fields import Part, Record, Rows, derived, learnt, part, run, scalar, scratch, size, state
from ...runtime.jit import inline
from ...runtime.pointers import Mat, Vec, corner, tail
from ...steps.row import KNOTS, Row

BAND_ENDS = 1.0, 3.0, 7.0, 15.0, 35.0, 100.0  # the last band also serves all that lies beyond it
BANDS, GROUPS = len(BAND_ENDS), 3  # intervals and fills are shared by groups of bands
EXAMPLE_BANDS = 1, 2, 2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5  # each channel has so many examples under way in each band
EXAMPLES = len(EXAMPLE_BANDS)
SEASONS, CELLS = 3, 336  # a profile of a longer season has several rows to a cell
PARTNERS = 128  # this many of the first channels inform each other
LAGS, LAGS_WITH_CALENDAR = 1500, 380  # the longest that are searched for a season

MEANS = 3  # running means
FAST_STEP, SLOW_STEP, SLOW_GAP, SCALED, FAR_EACH = range(5)  # a season's features
FAST_GAP, FAST_TURN, SLOW_TURN, NEAR_EACH = range(4)  # and for the next row only. A turn is the last change of a gap
FIRST_NEAR = FAR_EACH + NEAR_EACH
PAST = FIRST_NEAR + 2 * NEAR_EACH  # three earlier values, the oldest first
EXCESS, LEAD, TREND, LEVEL = range(PAST + 3, PAST + 7)
FIRST_SEASON = LEVEL + MEANS
INPUTS = FIRST_SEASON + 2 * FAR_EACH  # two features for each, and its last change
INPUT_EACH = 3
CLUES = 6  # the features of a fill


class Season(Record):
    period: float  # in rows; 0 if this place is free
    size: float
    elapsed: float  # rows since it began
    found: float  # 0 if it was given, or else 1 + the pooled series that it was found in


class Seasons(Part):
    position: float = scalar()  # of the next row, on the local clock
    slip: float = scalar()  # how far the data have shown that to be from a count of the rows
    slips: Vec = state(4)  # recent misfits an hour earlier, now and an hour later; for how long one has won
    automatic: float = scalar()
    calendar: Vec = state(4)  # see `stream.layout`; the step uses up the first entry
    table: Rows[Season] = state(SEASONS, Season, saved="season")
    wanted: Mat = derived(SEASONS, 2)  # a count, and its unit: an index of the calendar, or 0 for rows


class Channel(Record):
    count: float
    age: float  # the rows from its last value to the next row
    origin: float  # values are kept less this
    value: float
    low: float
    high: float
    spacing: float  # the rows between its values, lately
    share: float  # of rows in which it has one
    typical: float  # the mean size of a change
    spread: float  # and of a deviation
    fast_error: float  # the mean size of a one-step error, at three rates
    medium_error: float
    slow_error: float
    deviation: float  # from its slowest running mean
    slope: float
    mean_ages: Vec = run(2)  # of the two slowest running means
    claim: float  # the next row's change, by the regression
    own_next: float  # its value
    next: float  # and with the other channels' clues
    lead_weight: float
    lasting_lead: float
    sign: float  # with which it joins the pooled series
    sums: Vec = run(3)  # running sums of the shocks that the other channels imply
    level_clue: float  # the level that they imply
    heights: Vec = run(SEASONS)  # for each season, running means of its profile above `low`
    shortfalls: Vec = run(SEASONS)  # and above the values
    shock_size: float  # the mean size of its one-step error, had the other channels not helped
    persistence: Vec = run(2)  # two sums, whose ratio is how far recent errors have foretold the next's size
    baseline: Vec = run(2)  # running means of its values, and of what that leaves: the rest is pooled
    jump: float  # one that may turn out to be a change of level
    held: float  # for how many values it has held


class Notes(Record):
    """They follow an example's features."""

    due: float
    horizon: float
    base: float
    unit: float
    residual: float
    marks: Vec = run(4)  # the channel's sums and level clue, at the example's start


class Band(Record):
    seen: float  # examples
    error: float  # the mean, in units
    centre: float  # the mean horizon
    agreed: float
    claimed: float


class Ladder(Record):
    rungs: Vec = run(len(KNOTS))  # quantiles of the errors
    std: float
    count: float
    fill_count: float
    fill_error: float
    spare: float


class Pool(Record):
    """A series that pools the channels, in which seasons are looked for."""

    head: float  # of its ring
    weight: float  # of its rows
    rows: float
    candidate: float  # a period
    proposed: float  # and since when


class Regressions(Part):
    own: Mat = state("channel", "example")  # the features at the last value, but for those that depend on h
    upcoming: Mat = state("channel", "example")  # the example that the next row completes
    effects: Mat = state("channel", "input")  # on the next row
    pending: Mat = learnt("pending", "example")
    information: Mat = learnt("band", "column")
    triangles: Mat = learnt("band_row", "column")
    bands: Rows[Band] = learnt("band", Band, saved="record")
    profiles: Mat = learnt("profile", CELLS)  # for each season a fast and a slow one; then the error's size


class Across(Part):
    partners: int = size("partner")
    fills: Mat = learnt("fill_row", 8)  # for each group: the weights, the coefficients, and the triangle
    lead_information: Vec = learnt("lead")  # the last deviations and shocks, then the new shocks
    lead_triangle: Mat = learnt("lead", "lead")
    lead_row: Vec = state("lead")
    joint_information: Mat = learnt(2, "partner")  # of the shocks of one row, and of its deviations
    joint_triangle: Mat = learnt("joint_row", "partner")
    slopes: Mat = learnt("joint_row", "partner")  # of each on the others; transposed
    rows: float = scalar(saved="joined")
    table: Mat = scratch(8, "channel", saved="across")  # this row's shocks and deviations, and what they imply
    inverse: Mat = scratch("partner", "partner")


class Search(Part):
    """For the pooled shocks and the pooled levels."""

    pools: Rows[Pool] = state(2, Pool, saved="ears")
    history: Mat = learnt(2, LAGS + 4)  # a ring, newest first
    products: Mat = learnt(2, LAGS + 4)  # lagged
    scan: Mat = scratch(2, LAGS + 4)


class Work(Part):
    row: Vec = scratch("long")
    coef: Vec = scratch("long")
    spare: Vec = scratch("long")
    zeros: Vec = derived("long")


class AutoState(Row):
    seasons: Seasons = part(Seasons)
    regressions: Regressions = part(Regressions)
    across: Across = part(Across)
    search: Search = part(Search)
    work: Work = part(Work)
    channel: Rows[Channel] = state("channel", Channel)
    ladders: Rows[Ladder] = learnt("group", Ladder)
    last: Vec = state("input")
    input_sums: Mat = state(3, "input", saved="input")


INPUT_COUNT, INPUT_MEAN, INPUT_CHANGE = range(3)
NOTES = Notes.width
PROFILES_EACH = 2 * SEASONS + 1
FILL_ROWS = CLUES + 2


@inline
def band_of(horizon: float) -> int:
    band = 0
    for end in BAND_ENDS:
        band += horizon > end
    return min(band, BANDS - 1)


@inline
def group_of(band: int) -> int:
    return 0 if band == 0 else 1 if band < 3 else 2


@inline
def feature_count(auto: AutoState) -> int:
    return INPUTS + INPUT_EACH * auto.inputs


@inline
def notes_of(auto: AutoState, example: Vec) -> Notes:
    return Notes(tail(example, feature_count(auto)))


@inline
def triangle_of(auto: AutoState, j: int, band: int) -> Mat:
    return corner(auto.regressions.triangles, (j * BANDS + band) * feature_count(auto), 0)


@inline
def far_columns(season: int) -> int:
    return FIRST_SEASON + season * FAR_EACH if season < 2 else 0


@inline
def near_columns(season: int) -> int:
    return FIRST_NEAR + season * NEAR_EACH if season < 2 else FAR_EACH
