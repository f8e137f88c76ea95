"""Variational inference: passes, the search over splits and merges, and streams."""
