"""The linear Gaussian system that models reduce to: its filter, smoother and likelihood."""
