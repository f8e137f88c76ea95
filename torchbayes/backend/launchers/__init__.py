"""Packing tensors and families into the arrays that the kernels take, and back."""
