"""A mixture on an endless stream, which keeps statistics and no rows. Start with ``steps.py``."""
