"""Sampling a PyMC model under an extra constraint."""

from jaxreflect.interop.pymc.whole import sample

__all__ = ["sample"]
