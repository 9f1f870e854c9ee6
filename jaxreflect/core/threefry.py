"""The generator Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

It is the same as JAX's default. It is spelled out here because JAX lowers it to a loop on the CPU,
which XLA cannot fuse, and because it must run in NumPy too.
"""

import numpy as np

from jaxreflect.core.types import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(
    key: Array, first: Array | np.uint32, second: Array | np.uint32
) -> tuple[Array, Array]:
    """Encrypt two counters, which broadcast, under a key of two uint32 words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b
