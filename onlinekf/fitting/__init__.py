"""Batch likelihoods and their optimisation. Private."""
