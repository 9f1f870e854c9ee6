"""Geometry: distances, projections, normals, interior points and polytope presolve."""
