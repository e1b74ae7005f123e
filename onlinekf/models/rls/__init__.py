"""Recursive least squares."""

from .estimator import RLS

__all__ = ["RLS"]
