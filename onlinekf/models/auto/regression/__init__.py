"""What `Auto` learns from a long feed itself: regressions on its past, its inputs and its other channels."""
