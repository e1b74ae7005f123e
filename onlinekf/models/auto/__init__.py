"""The forecaster that needs no settings."""

from .estimator import Auto

__all__ = ["Auto"]
