"""Expectations and normalising constants, with their gradients."""
