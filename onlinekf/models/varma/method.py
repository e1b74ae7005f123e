"""What `VARMA` asks of its method, which it chooses once."""

from typing import Any, NamedTuple

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...steps.family import Family


class Standing(NamedTuple):
    """How the coming rows follow from the window."""

    coef: Array
    sources: Array  # the factor of what was not observed in the window
    push: Array  # the constant term
    unknown: Array  # which channels have no variance yet


class Method:
    """A way to learn the coefficients of p + q lags."""

    family: Family

    def __init__(self, p: int, q: int) -> None:
        self.p, self.q = p, q

    def axes(self, n: int, k: int) -> dict[str, Any]:
        """The axes that all methods share, for n channels and k inputs."""
        window = [(lag, j) for lag in range(self.p + self.q) for j in range(n)]
        regressors, targets = ["1", *range(k), *window], [("y", j) for j in range(n)]
        columns = [*regressors, *targets]
        axes: dict[str, Any] = {"channel": n, "input": k, "p": self.p, "window": window, "regressor": regressors}
        return axes | {
            "column": columns,
            "series": [*targets, *range(k)],
            "unknown": len(columns),
            "error": len(window) + 2 * n,
            "twice": 2 * n,
        }

    def columns(self, n: int, k: int) -> float:
        return 1.0 + k + n * (self.p + self.q + 1)

    def allocate(self, n: int, k: int, before: Packed | None) -> Packed:
        """A state that has learnt nothing, to take over from `before`."""
        raise NotImplementedError

    def upgrade(self, state: Packed) -> None:
        """Fill in the fields that format 1 lacks."""

    def standing(self, state: Packed) -> Standing:
        raise NotImplementedError

    def stderr(self, state: Packed) -> Array:
        """The standard errors of the coefficients, in their shape."""
        raise NotImplementedError

    def check_fit(self) -> None:
        """Raise if the method cannot go on from a batch fit."""
