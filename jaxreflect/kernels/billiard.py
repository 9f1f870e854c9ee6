"""Billiards: exact moves on boxes and polytopes, which reflect at the true time of each hit.

A flight carries each wall's slack and the rate at which that shrinks. A bounce changes the rates by
one row of the normals' Gram matrix, so it costs O(m) among m walls, whatever the dimension.

With a density, the flights replace the drifts of leapfrog. A path with too many bounces is
rejected, never cut short. Slacks are recomputed before each flight and the end point is tested
afresh, so rounding cannot carry a point outside. For the same reason a table may leave out walls
that are seldom met: a path that ends beyond one is rejected.
"""

from jaxreflect.kernels.mcmc.billiard import init, step

__all__ = ["init", "step"]
