"""Pure steps for one chain. They know nothing of batches, devices or loops over time.

`mirror.step` is the paper's walk. `reflect`, `billiard` and `bijector` are exact kernels, and
each has the same `init` and `step`. These modules hold the public names, and the code is in `sde`
and `mcmc`.
"""

from jaxreflect.kernels import bijector, billiard, folding, hamiltonian, mirror, reflect  # noqa: F401

__all__ = ["bijector", "billiard", "mirror", "reflect"]
