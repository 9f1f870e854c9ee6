"""Hamiltonian Monte Carlo in coordinates that send the walls of boxes and simplices to infinity.

It copes with densities that vanish or blow up at those walls. Any other walls stay, and are
handled by outside reflection.
"""

from jaxreflect.kernels.mcmc.bijector import State as State
from jaxreflect.kernels.mcmc.bijector import init, step

__all__ = ["init", "step"]
