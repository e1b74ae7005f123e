"""Checked descriptions of models, and their builders. Private: import from `onlinekf`."""
