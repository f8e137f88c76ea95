"""The sticky hidden Markov model. Start with ``search.py``."""
