"""The fit loop, its algorithms, saved state, and the members that models share."""
