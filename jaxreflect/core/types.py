"""Names for what users pass in."""

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax.typing import ArrayLike

Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
"""A number, an array, or nested lists of them."""

Key: TypeAlias = jax.Array
"""A JAX key, of either kind."""

LogDensity: TypeAlias = Callable[[jax.Array], jax.Array]
"""The logarithm of an unnormalised density of one point."""

Coefficient: TypeAlias = Numbers | Callable[..., Numbers]
"""A constant, or a function of `x` or of `(t, x)`."""

FilePath: TypeAlias = str | os.PathLike[str]
