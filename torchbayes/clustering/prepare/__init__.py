"""From a user's rows to the sample, and to the points that are partitioned."""
