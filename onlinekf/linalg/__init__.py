"""Rotations, reflections, products and polynomials, compiled. It knows nothing of time series."""
