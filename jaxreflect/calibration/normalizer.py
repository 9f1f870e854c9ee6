"""The released path of `log_normalizer`."""

from jaxreflect.integrals.normalizer import log_normalizer

__all__ = ["log_normalizer"]
