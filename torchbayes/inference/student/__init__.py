"""Maximum likelihood for Student-t models."""
