"""The ways to run a jaxpr: as native code, on XLA, or in NumPy as a check of those."""
