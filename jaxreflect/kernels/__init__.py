"""Pure steps for one chain. They know nothing of batches, devices or loops over time.

`mirror.step` is the paper's walk. `reflect`, `billiard` and `bijector` are exact kernels, and
each has the same `init` and `step`.
"""

from jaxreflect.kernels import bijector, billiard, mirror, reflect

__all__ = ["bijector", "billiard", "mirror", "reflect"]
