"""What a user changes or carries over: numbers, merges, splits and cuts."""
