"""The package's exceptions and warnings."""


class InputError(ValueError):
    """A row or table was refused. The estimator is exactly as it was before the call."""


class InputTypeError(InputError, TypeError):
    """An input was refused for its type, such as text where a number belongs."""


class SingularInnovationError(ValueError):
    """The factor of the innovation covariance is singular by the tolerance rule of `sqrt_step`."""


class CheckpointError(ValueError):
    """A saved model is damaged, or was written by a newer release."""


class TableError(ValueError):
    """A table file cannot be read as it stands. The message names the place and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged. Its estimates are valid, and a fit can restart from them."""
