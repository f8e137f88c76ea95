"""The hot operations in tensors: their definition, and the path of small data and of a GPU."""
