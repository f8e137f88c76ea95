"""Normal families, their centred statistics and their densities."""
