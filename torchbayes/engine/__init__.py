"""The fit loop, its callbacks, and state that is kept in buffers."""
