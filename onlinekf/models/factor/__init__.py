"""The dynamic factor model."""
