"""Side-by-side comparisons with other libraries: ``python -m benchmarks``."""
