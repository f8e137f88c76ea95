"""Normal-Wishart components for wide rows: one shared covariance, and a few directions each."""
