"""Gradients of expectations, normalising constants, and fitting with optax."""
