"""The fields of the dynamic factor model, which `filtering` and `learning` describe."""

from ...runtime.fields import Part, Record, Rows, derived, learnt, part, scalar, scratch, size, state
from ...runtime.pointers import Mat, Vec
from ...steps.row import Row


class Hidden(Record):
    """Where a slow series' hidden lags are in the state; zeros for any other series."""

    first: float
    count: float


class Structure(Part):
    factors: int = size("factor")
    lagged: int = size("lagged")
    first_factor: int = size("hidden")  # the first column of f
    slow_count: int = size("slow")
    hidden: Rows[Hidden] = derived("channel", Hidden, saved="slow")
    slow_series: Vec = derived("slow")
    weights: Vec = derived("hidden")  # of the hidden lags, by column


class Parameters(Part):
    level: Vec = state("channel")
    loadings: Mat = state("channel", "factor")
    rho: Vec = state("channel")
    sigma: Vec = state("channel")
    coef: Mat = state("lagged", "factor")
    noise: Mat = state("factor", "factor")


class Filtered(Part):
    most_periods: int = size("period")
    most_sources: int = size("source")
    width: int = size("carried")
    kept: float = scalar(limit="period")
    sources: float = scalar(limit="column")
    ages: Vec = state("period")  # how long ago each kept period was
    mean: Vec = state("carried")
    factor: Mat = state("source", "carried")  # W
    plan: Vec = scratch("period")
    ahead: Vec = scratch("carried")
    row: Vec = scratch("carried")


class Pair(Record):
    """A series' value in this row, and the last one before it."""

    current: float
    previous: float
    elapsed: float
    column: float  # of f at the time of the previous one


class Series(Part):
    last: Vec = state("channel")
    gap: Vec = state("channel")  # from the last value to the next row; 0 before the first value
    count: Vec = state("channel")
    pairs: Rows[Pair] = scratch("channel", Pair)
    decay: Vec = scratch("channel")  # rho^gap
    spread: Vec = scratch("channel")  # the variance of the fresh noise, over sigma^2


class Statistics(Part):
    """The E-step's sums."""

    window: int = size("window")
    fitted: float = scalar()
    begun: float = scalar(saved="seen")  # the number of series that have had a value
    periods: float = scalar()
    seed: Vec = state("channel")
    variance: Vec = state("channel")
    terms: Vec = state("channel")
    sums: Mat = learnt("sum", "pair")  # for each series: 2 (r + 1) rows, then r + 1 for after gaps
    factor_sums: Mat = learnt("window", "window")
    moments: Mat = scratch("column", "column")
    pivots: Vec = scratch("source")
    powers: Mat = scratch("twice", "lagged")


class FactorModel(Row):
    structure: Structure = part(Structure)
    parameters: Parameters = part(Parameters)
    filtered: Filtered = part(Filtered)
    series: Series = part(Series)
    statistics: Statistics = part(Statistics)
