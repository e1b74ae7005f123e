"""Vector autoregression with moving-average terms."""

from .estimator import VARMA

__all__ = ["VARMA"]
