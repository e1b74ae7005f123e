"""Compiling, caching, packed buffers and pointers. It knows nothing of the mathematics."""
