"""Sample densities with compact support, and simulate reflected diffusions, on JAX."""

from jaxreflect import interop, kernels, plot
from jaxreflect.calibration.calibrate import Calibration, calibrate
from jaxreflect.domains.composition.product import Product
from jaxreflect.domains.domain import Domain
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.domains.meshes.mesh import Mesh
from jaxreflect.domains.shapes.ball import Ball, L1Ball
from jaxreflect.domains.shapes.box import Box
from jaxreflect.domains.shapes.custom import Shape
from jaxreflect.domains.shapes.ellipsoid import Ellipsoid
from jaxreflect.domains.shapes.implicit import SDF, LevelSet
from jaxreflect.domains.shapes.polygon import Polygon
from jaxreflect.domains.shapes.polytope import Polytope, Simplex
from jaxreflect.domains.shapes.torus import Torus
from jaxreflect.engine.scan import scan
from jaxreflect.ergodic.averages import ensemble_average, time_average
from jaxreflect.ergodic.result import Averages
from jaxreflect.errors import (
    DomainError,
    EmptyDomainError,
    GradientError,
    Interrupted,
    SamplingWarning,
    StorageError,
    UnboundedDomainError,
)
from jaxreflect.estimate import Estimate
from jaxreflect.integrals.expectation import expectation, gradient
from jaxreflect.integrals.normalizer import log_normalizer
from jaxreflect.kernels.sde.equation import ReflectedSDE, conduction, langevin
from jaxreflect.kernels.sde.unwrapping import unwrapped
from jaxreflect.loading import load
from jaxreflect.paths.result import Paths
from jaxreflect.paths.simulate import simulate
from jaxreflect.paths.stepping import mirror_walk
from jaxreflect.pde.elliptic import solve_elliptic
from jaxreflect.pde.field import GridSolution
from jaxreflect.pde.layers import solve_on_grid
from jaxreflect.pde.parabolic import solve_parabolic
from jaxreflect.pde.poisson import solve_poisson
from jaxreflect.sampling.boundary import BoundarySamples, sample_boundary
from jaxreflect.sampling.kernel import warmup
from jaxreflect.sampling.result import Samples
from jaxreflect.sampling.sample import sample, sample_chunks

__version__ = "0.1.0"

__all__ = [
    "SDF", "Averages", "Ball", "BoundarySamples", "Box", "Calibration", "Contact", "Domain",
    "DomainError", "Ellipsoid", "EmptyDomainError", "Estimate", "Geometry", "GradientError",
    "GridSolution", "Interrupted", "L1Ball", "LevelSet", "Mesh",
    "Paths", "Polygon", "Polytope", "Product", "ReflectedSDE", "Samples",
    "SamplingWarning", "Shape", "Simplex", "StorageError", "Torus", "UnboundedDomainError",
    "calibrate", "conduction",
    "ensemble_average", "expectation", "gradient", "interop", "kernels", "langevin", "load",
    "log_normalizer", "mirror_walk", "plot", "sample", "sample_boundary", "sample_chunks",
    "scan", "simulate", "solve_elliptic", "solve_on_grid", "solve_parabolic", "solve_poisson",
    "time_average", "unwrapped", "warmup",
]  # fmt: skip
