"""Saved results and checkpoints: their format, their safe writing, and whose they are."""
