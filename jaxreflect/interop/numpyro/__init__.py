"""Sampling a NumPyro model, under an extra constraint if need be."""

from jaxreflect.interop.numpyro.kernel import Reflected, ReflectedState
from jaxreflect.interop.numpyro.whole import sample

__all__ = ["Reflected", "ReflectedState", "sample"]
