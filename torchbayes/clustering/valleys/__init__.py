"""Joining the components of a mixture in a plane or a space, wherever no valley parts them."""
