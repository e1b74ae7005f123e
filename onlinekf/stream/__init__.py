"""What all estimators share: the verbs, rows, names and time, and results."""
