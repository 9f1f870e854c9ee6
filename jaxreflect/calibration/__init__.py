"""Fitting parameters, domains included, with optax."""
