"""Fused CPU loops in numba, and the machinery that compiles, caches and threads them."""
