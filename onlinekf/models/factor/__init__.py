"""The dynamic factor model."""

from .estimator import DynamicFactor

__all__ = ["DynamicFactor"]
