"""The mirror walk of Leimkuhler, Sharma and Tretyakov: a weak Euler step, reflected."""

from jaxreflect.kernels.sde.mirror import step

__all__ = ["step"]
