"""The fields of the streaming ARIMA."""

from ...runtime.fields import Part, Record, Rows, derived, part, scalar, scratch, size, state
from ...runtime.pointers import Mat, Vec
from ...steps.row import GatedRow


class Polynomial(Record):
    """Where its coefficients are among the parameters, the lag between them, and their sign."""

    first: float
    count: float
    step: float
    sign: float


class Parameters(Part):
    count: int = size("param")
    linear: int = size("linear")  # those before the denominators
    polynomial_count: int = size("poly")
    difference_count: int = size("difference")
    values: Vec = state("param", saved="params")  # the constant first
    polynomials: Rows[Polynomial] = derived("poly", Polynomial, saved="polys")  # the noise's four, then denominators
    differences: Vec = derived("difference")  # the lag of each
    one: Vec = derived(1)


class Taps(Record):
    count: float
    drift: float  # what a unit constant adds to the last entry


class Transition(Part):
    """Of the noise's state, at the present parameters."""

    psi: Vec = scratch("shifted")
    last_row: Vec = scratch("shifted")
    taps: Vec = scratch("state")  # the places where the last row is not zero
    summary: Taps = scratch(Taps)


class Noise(Part):
    """The exact filter: see `noise_filter`."""

    states: int = size("state")
    series: int = size("series")
    weights: Vec = state("state")  # D
    factor: Mat = state("state", "shifted")  # U
    means: Mat = state("series", "shifted")
    leasts: Vec = derived("state")  # all LEAST: a smaller pivot would make U overflow
    gain: Vec = scratch("shifted")
    row: Vec = scratch("long")
    work: Mat = scratch(4, "long")


class InputShape(Record):
    delay: float
    omega: float  # where the numerator starts among the parameters
    omegas: float
    nuisance: float  # and the effects of what came before the sample
    nuisances: float
    lags: float
    centred: float
    movable: float


class Transfers(Part):
    """The inputs' filters: see `input_filter`."""

    origin: float = scalar()  # of the output
    started: float = scalar()
    last: Vec = state("input")  # NaN before the first value
    origins: Vec = state("input")
    once: Mat = state("input", "lag", saved="filtered")
    twice: Mat = state("input", "lag", saved="filtered_twice")
    pulse: Mat = state("input", "lag")
    shapes: Rows[InputShape] = derived("input", InputShape)
    derivatives: Vec = scratch("series")  # of z: what each of the noise's means predicts
    effects: Vec = scratch("input")
    newest: Mat = scratch("input", 3)


class Learning(Part):
    """The recursive prediction-error method: see `learning`."""

    columns: int = size("column")
    free_constant: float = scalar()
    held: float = scalar()  # gather information, but keep the parameters: the last pass of a batch fit
    fitted: float = scalar()
    rows: float = scalar(saved="learnt")
    weight: float = scalar()  # the sum of the learnt rows' weights
    rss: float = scalar()
    dof: float = scalar()
    echoes: Mat = state(4, "echo")
    information: Vec = state("param")
    triangle: Mat = state("param", "column")
    prior: Vec = state("param")
    peak: Vec = state("param")
    floor: Vec = state("param")
    zeros: Vec = derived("long")
    gradient: Vec = scratch("column")
    change: Vec = scratch("column")
    carried: Mat = scratch("param", "shifted")  # in a forecast: the state's slope by each polynomial's terms
    echo: Vec = scratch(4)


class Arima(GatedRow):
    parameters: Parameters = part(Parameters)
    transition: Transition = part(Transition)
    noise: Noise = part(Noise)
    transfers: Transfers = part(Transfers)
    learning: Learning = part(Learning)
    floating: float = scalar()  # 1 while the output's origin waits for the first value
