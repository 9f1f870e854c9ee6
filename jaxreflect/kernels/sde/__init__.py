"""Steps of a reflected diffusion, and the equation that they solve."""

from jaxreflect.kernels.sde.equation import ReflectedSDE, conduction, langevin

__all__ = ["ReflectedSDE", "conduction", "langevin"]
