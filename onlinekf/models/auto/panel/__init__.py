"""A panel of cheap experts on one channel, and the network that weighs them. docs/auto.md describes the method."""
