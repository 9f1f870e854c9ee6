"""Machine code for the CPU, emitted from a jaxpr. `kernel.py` is the way in."""
