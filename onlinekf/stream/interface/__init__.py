"""What every estimator shows to Python and to river: its base classes, and the types of its arguments."""
