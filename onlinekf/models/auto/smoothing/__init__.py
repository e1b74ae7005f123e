"""Gaps filled from both sides."""
