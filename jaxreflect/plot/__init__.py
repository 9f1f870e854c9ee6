"""Plots, with matplotlib. Each function takes axes, or makes them, and returns them."""

from jaxreflect.plot.curves import convergence, history, solution
from jaxreflect.plot.shapes import domain, draws, path, surface

__all__ = ["convergence", "domain", "draws", "history", "path", "solution", "surface"]
