"""What the exact kernels return, under its released path."""

from jaxreflect.kernels.mcmc.hamiltonian import Info, State

__all__ = ["Info", "State"]
