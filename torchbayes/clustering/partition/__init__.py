"""Partitioning points: several methods propose candidates, and a rule chooses among them."""
