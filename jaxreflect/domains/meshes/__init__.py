"""Solids bounded by flat faces: edges in the plane, and triangles in space."""
