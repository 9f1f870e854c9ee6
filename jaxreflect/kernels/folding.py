"""What `mirror.step` returns, under its released path."""

from jaxreflect.kernels.sde.folding import Reflection

__all__ = ["Reflection"]
