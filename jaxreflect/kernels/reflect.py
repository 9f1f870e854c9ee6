"""Hamiltonian Monte Carlo with Neal's outside reflection: exact on any domain.

Where a leapfrog position is outside, the kick is replaced by a reflection of the velocity in
the wall's normal there. Every map keeps volume and the path is reversible, so a Metropolis test
of the end point makes the kernel exact, with no search for the wall.
"""

from jaxreflect.kernels.mcmc.reflect import init, step

__all__ = ["init", "step"]
