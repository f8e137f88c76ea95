"""Numerical and bookkeeping helpers that know nothing of any model."""
