"""`Auto`'s state. docs/auto.md describes the method.

Each channel has a regression for each band of horizons, of y(t + h) - y(t) on features that are in y's unit.
The columns that are most often zero come first, where they cost nothing:

    [ third season | near only | level | first season | second season | inputs | target ]
"""

from ...runtime.jit import inline
from ...runtime.pointers import Mat, Vec, corner, length, mat, tail
from ...statespace.family import COMMON, KNOTS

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

LAYOUT = COMMON.extend()
POSITION = LAYOUT.scalar("position")  # of the next row, on the local clock
SLIP = LAYOUT.scalar("slip")  # how far the data have shown that to be from a count of the rows
# Recent misfits an hour earlier, now and an hour later; and for how long one of those has won.
SLIPS = LAYOUT.state("slips", 4)
AUTOMATIC = LAYOUT.scalar("automatic")
CALENDAR = LAYOUT.state("calendar", 4)  # see `stream.layout`; the step uses up the first entry
LAST = LAYOUT.state("last", "input")
INPUT = LAYOUT.state("input", 3, "input")
INPUT_COUNT, INPUT_MEAN, INPUT_CHANGE = range(3)
# For each season: its rows, cells, the rows since it began, and 0, or 1 + the series that it was found in.
SEASON = LAYOUT.state("season", SEASONS, 4)
PERIOD, SIZE, ELAPSED, FOUND = range(4)
WANTED = LAYOUT.derived("wanted", SEASONS, 2)  # a count, and its unit: an index of CALENDAR, or 0 for rows

CHANNEL = LAYOUT.state("channel", "channel", 40)
COUNT, AGE, ORIGIN, VALUE, LOW, HIGH = range(6)  # values are kept less ORIGIN; AGE is the rows from VALUE to the next
SPACING, SHARE = 6, 7  # the rows between its values, lately; and the share of rows in which it has one
TYPICAL, SPREAD = 8, 9  # the mean size of a change, and of a DEVIATION
RESTLESS, CALM, SETTLED = 10, 11, 12  # the mean size of a one-step error, at three rates
DEVIATION, SLOPE, MEAN_AGES = 13, 14, 15  # from its slowest running mean; the ages of that and of the one before
CLAIM, OWN_NEXT, NEXT = 17, 18, 19  # the next row's change by the regression; its value; and with the others' clues
LEAD_WEIGHT, LASTING_LEAD, SIGN = 20, 21, 22
SUMS, LEVEL_CLUE = 23, 26  # three running sums of the shocks that the other channels imply; the level that they imply
HEIGHTS, SHORTFALLS = 27, 30  # for each season, running means of its profile above LOW, and above the values
SHOCK_SIZE = 33  # the mean size of its one-step error, had the other channels not helped
SWAY = 34  # two sums, whose ratio is how far recent errors have foretold the size of the next
SWELL = 36  # two running means at a fixed rate, of its values and of what that leaves: the rest is its pooled level
JUMP, HELD = 38, 39  # a jump that may turn out to be a change of level, and for how many values it has held
OWN = LAYOUT.state("own", "channel", "example")  # the features at the last value, but for those that depend on h
UPCOMING = LAYOUT.state("upcoming", "channel", "example")  # the example that the next row completes
EFFECTS = LAYOUT.state("effects", "channel", "input")  # on the next row
# An example is its features and then these. MARKS are the SUMS and LEVEL_CLUE at its start.
DUE, HORIZON, BASE, UNIT, RESIDUAL, MARKS, NOTES = 0, 1, 2, 3, 4, 5, 9

PENDING = LAYOUT.learnt("pending", "pending", "example")
WEIGHTS = LAYOUT.learnt("information", "band", "column")
TRIANGLES = LAYOUT.learnt("triangles", "band_row", "column")
RECORD = LAYOUT.learnt("record", "band", 5)
SEEN, ERROR, CENTRE, AGREED, CLAIMED = range(5)  # a band's examples, its mean error in units, and its mean horizon
PROFILES = LAYOUT.learnt("profiles", "profile", CELLS)  # for each season a fast and a slow one; then the error's size
PROFILES_EACH = 2 * SEASONS + 1
LADDERS = LAYOUT.learnt("ladders", "group", 12)  # quantiles of the errors at the KNOTS; then:
LADDER_STD, LADDER_SEEN, FILL_SEEN, FILL_ERROR = range(len(KNOTS), len(KNOTS) + 4)
FILLS = LAYOUT.learnt("fills", "fill_row", 8)  # for each group: the weights, the coefficients, and the triangle
FILL_ROWS = CLUES + 2

LEAD_D = LAYOUT.learnt("lead_information", "lead")  # the last deviations and shocks, then the new shocks
LEAD_U = LAYOUT.learnt("lead_triangle", "lead", "lead")
LEAD_ROW = LAYOUT.state("lead_row", "lead")
JOINT_D = LAYOUT.learnt("joint_information", 2, "partner")  # of the shocks of one row, and of its deviations
JOINT_U = LAYOUT.learnt("joint_triangle", "joint_row", "partner")
SLOPES = LAYOUT.learnt("slopes", "joint_row", "partner")  # of each on the others; transposed
JOINED = LAYOUT.scalar("joined")

# For the pooled shocks and the pooled levels: a ring of the series, newest first from HEAD; and its lagged products
HISTORY = LAYOUT.learnt("history", 2, LAGS + 4)
PRODUCTS = LAYOUT.learnt("products", 2, LAGS + 4)
EARS = LAYOUT.state("ears", 2, 5)
HEAD, POOLED, LISTENED, CANDIDATE, PROPOSED = range(5)  # the rows' weight, and their number; a period, and since when

ROW = LAYOUT.scratch("row", "long")
COEF = LAYOUT.scratch("coef", "long")
SPARE = LAYOUT.scratch("spare", "long")
ZEROS = LAYOUT.derived("zeros", "long")
SCAN = LAYOUT.scratch("scan", 2, LAGS + 4)
ACROSS = LAYOUT.scratch("across", 8, "channel")  # this row's shocks and deviations, and what the others imply for each
INVERSE = LAYOUT.scratch("inverse", "partner", "partner")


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
def feature_count(b: Vec) -> int:
    return INPUTS + INPUT_EACH * length(b, LAST)


@inline
def notes_of(b: Vec, example: Vec) -> Vec:
    return tail(example, feature_count(b))


@inline
def triangle_of(b: Vec, j: int, band: int) -> Mat:
    return corner(mat(b, TRIANGLES), (j * BANDS + band) * feature_count(b), 0)


@inline
def far_columns(season: int) -> int:
    return FIRST_SEASON + season * FAR_EACH if season < 2 else 0


@inline
def near_columns(season: int) -> int:
    return FIRST_NEAR + season * NEAR_EACH if season < 2 else FAR_EACH
