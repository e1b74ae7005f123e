"""What a model's kernels must offer, and the loops around its step."""
