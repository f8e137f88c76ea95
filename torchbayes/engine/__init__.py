"""The fit loop, its callbacks, and saved state with its migrations."""
