"""Gibbs sweeps and Metropolis moves for mixtures."""
