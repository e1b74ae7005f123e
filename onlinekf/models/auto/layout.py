"""`Auto`'s state. docs/auto.md describes the method.

Each channel has a regression for each band of horizons, of y(t + h) - y(t) on features that are in y's unit.
The columns that are most often zero come first, where they cost nothing:

    [ third season | near only | level | first season | second season | inputs | target ]
"""

from ...runtime.fields import Part, Record, Rows, derived, learnt, part, rare, run, scalar, scratch, size, state
from ...runtime.jit import inline
from ...runtime.pointers import Mat, Vec, corner, tail
from ...steps.row import KNOTS, Row
from .panel.layout import CELLS, SEASONS, Panels, Season
from .panel.weigher import Weigher, Weighing

BAND_ENDS = 1.0, 3.0, 7.0, 15.0, 35.0, 100.0  # the last band also serves all that lies beyond it
BANDS, GROUPS = len(BAND_ENDS), 3  # intervals and fills are shared by groups of bands
FIRST_EXAMPLES = 0, 0, 1, 3, 6, 10, 13  # band b's are from the entry b up to the next
EXAMPLES = FIRST_EXAMPLES[-1]  # that a channel has under way
BAND_MIDDLES = 1.0, 2.0, 5.0, 11.0, 24.0, 60.0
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
HOLIDAY_KINDS = 3  # a holiday, the day before one, and the day after
MONTH_DAYS = 35  # counted from the start, and the last four from the end


NEXT_POSITION, DAY, WEEK, YEAR = range(4)  # the entries of the calendar


class Seasons(Part):
    position: float = scalar()  # of the next row, on the local clock
    slip: float = scalar()  # how far the data have shown that to be from the clock, or from a count of the rows
    dated: float = scalar(since=3)  # 1 once a row has had a time
    lateness: float = scalar(since=3)  # the part of a row by which the time is after its position
    follows_sun: float = scalar(since=3)  # 1 if the pattern stayed where it was when the clocks last changed
    doubt: float = scalar(since=3)  # rows for which the data may still say otherwise of the latest change
    other_side: float = scalar(since=3)  # and the move of the position that they would then make
    slips: Vec = state(4)  # recent misfits an hour earlier, now and an hour later; for how long one has won
    automatic: float = scalar()
    calendar: Vec = state(4)  # the next row's position, if it has a time; then the rows in each cycle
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
    own_next: float  # its value, by the regression and the panel together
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
    input_offset: float  # the inputs' part in its last value, which the panel does not see
    panel_next: float  # the next row's change, by the panel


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
    agreed: float  # two sums: the regression of the panel's error on how far the band's forecast is from the panel's
    claimed: float


class Hold(Record):
    """Two sums: the regression of a band's changes on those that were forecast. Below 1, the last value has a say."""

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
    upcoming: Mat = rare("channel", "example")  # the example that the next row completes
    effects: Mat = state("channel", "input")  # on the next row
    pending: Mat = learnt("pending", "example")
    panel_changes: Vec = learnt("pending", since=3)  # what the panel forecast for each of those
    weighings: Rows[Weighing] = learnt("band", Weighing, since=3)  # of the panel, for examples
    information: Mat = learnt("band", "column")
    triangles: Mat = learnt("band_row", "column")
    bands: Rows[Band] = learnt("band", Band, saved="record")
    holds: Rows[Hold] = learnt("band", Hold, since=3)
    profiles: Mat = learnt("profile", CELLS)  # for each season a fast and a slow one; then the error's size


class Across(Part):
    partners: int = size("partner")
    fills: Mat = learnt("fill_row", 8)  # for each group: the weights, the coefficients, and the triangle
    lead_information: Vec = rare("lead")  # the last deviations and shocks, then the new shocks
    lead_triangle: Mat = rare("lead", "lead")
    lead_row: Vec = state("lead")
    joint_information: Mat = rare(2, "partner")  # of the shocks of one row, and of its deviations
    joint_triangle: Mat = rare("joint_row", "partner")
    recent_information: Vec = rare("partner", since=3)  # the same for the shocks of the last few dozen rows
    recent_triangle: Mat = rare("partner", "partner", since=3)
    slopes: Mat = rare("joint_row", "partner")  # of each on the others; transposed
    rows: float = scalar(saved="joined")
    table: Mat = scratch(8, "channel", saved="across")  # this row's shocks and deviations, and what they imply
    inverse: Mat = scratch("partner", "partner")


class Search(Part):
    """For the pooled shocks and the pooled levels."""

    pools: Rows[Pool] = state(2, Pool, saved="ears")
    capacity: int = size("lag")
    history: Mat = learnt(2, "lag")  # a ring, newest first
    products: Mat = learnt(2, "lag")  # lagged
    scan: Mat = scratch(2, "lag")


class Work(Part):
    row: Vec = scratch("long")
    coef: Vec = scratch("long")
    spare: Vec = scratch("long")
    far_effects: Vec = scratch("input")
    zeros: Vec = derived("long")


class Spread(Record):
    """The panel's part in a forecast's distribution. The channel's own record of errors gives the rest."""

    say: float  # its share
    std: float
    knots: Vec = run(len(KNOTS))  # less the mean


class Renewal(Record):
    """When the weigher is next asked about the next row."""

    wait: float  # values
    calm: float  # values since the last surprise
    band: float  # whose weighing it renews then too


class Effect(Record):
    """A regression of a special row's error on a quiet day's difference, the usual forecast, and a constant."""

    count: float
    constant: float  # the constant's size
    spare: Vec = run(2)
    coef: Vec = run(4)
    information: Vec = run(4)
    triangle: Vec = run(12)


class MonthDay(Record):
    """The errors on one day of the month."""

    count: float
    mean: float
    variance: float


class Special(Record):
    """What the calendar adds to a channel's next row."""

    effect: float
    doubt: float  # its deviation
    anchor: float  # how far the channel was from its slow level when the day began


class Events(Part):
    holiday_words: int = size("holiday_word")
    holidays: Vec = derived("holiday_word")  # the first day's number, and then a bit for each day, 32 to a double
    of_holidays: Rows[Effect] = learnt("holiday_effect", Effect, saved="holiday_effects", since=3)
    of_flags: Rows[Effect] = learnt("flag_effect", Effect, saved="flag_effects", since=3)
    month_days: Mat = rare("channel", MONTH_DAYS * MonthDay.width, since=3)
    next: Rows[Special] = state("channel", Special, saved="special", since=3)
    features: Vec = scratch(4)


class AutoState(Row):
    grown: int = size("band")  # 0 while there is no room for the regressions
    asleep: float = scalar(since=3)  # 1 until they are needed
    events: Events = part(Events)
    spreads: Rows[Spread] = state("channel", Spread, since=3)  # of the next row
    spread: Spread = scratch(Spread)
    weighings: Rows[Weighing] = learnt("channel", Weighing, saved="next_weighings", since=3)  # for the next row
    renewals: Rows[Renewal] = learnt("channel", Renewal, since=3)
    flags: Vec = state("input", since=3)  # 1 for an input that has only been 0 or 1
    usual: Vec = scratch("channel")  # the prediction, and then the value, had the row been no special one
    seasons: Seasons = part(Seasons)
    regressions: Regressions = part(Regressions)
    across: Across = part(Across)
    search: Search = part(Search)
    work: Work = part(Work)
    panels: Panels = part(Panels)
    weigher: Weigher = part(Weigher)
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
def bands_around(horizon: float) -> tuple[int, int, float]:
    """The two bands whose middles a horizon lies between, and the second one's share. So a forecast has no steps."""
    band = -1
    for middle in BAND_MIDDLES:
        band += horizon >= middle
    if band == BANDS - 1 or horizon == BAND_MIDDLES[band]:
        return band, band, 0.0
    return band, band + 1, (horizon - BAND_MIDDLES[band]) / (BAND_MIDDLES[band + 1] - BAND_MIDDLES[band])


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
