"""Warm-up: finding the mass, choosing a kernel, tuning it, and checking that it mixes."""
