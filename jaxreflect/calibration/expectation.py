"""The released path of `expectation` and `gradient`."""

from jaxreflect.integrals.expectation import expectation, gradient

__all__ = ["expectation", "gradient"]
