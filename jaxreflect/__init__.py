"""Sample densities with compact support, and simulate reflected diffusions, on JAX."""

from jaxreflect.domains.ball import Ball, L1Ball
from jaxreflect.domains.base import Domain
from jaxreflect.domains.box import Box
from jaxreflect.domains.ellipsoid import Ellipsoid
from jaxreflect.domains.implicit import SDF, LevelSet
from jaxreflect.domains.polygon import Polygon
from jaxreflect.domains.polytope import Polytope, Simplex
from jaxreflect.domains.product import Product
from jaxreflect.domains.torus import Torus
from jaxreflect.errors import *
from jaxreflect.estimate import Estimate
from jaxreflect.kernels.sde import ReflectedSDE, langevin
from jaxreflect.paths.simulate import Paths, simulate
from jaxreflect import kernels
from jaxreflect.sampling.sample import sample, sample_chunks
from jaxreflect.sampling.boundary import sample_boundary
