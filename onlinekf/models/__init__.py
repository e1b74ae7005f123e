"""One folder for each model: its class, its kernels and its batch fit."""
