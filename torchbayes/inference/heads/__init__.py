"""The statistics and the densities behind the classifier and the regressor."""
