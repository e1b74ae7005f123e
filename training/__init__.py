"""The simulator and the trainer of `Auto`'s weigher. `make weights` runs them. No real data goes into the weights."""
