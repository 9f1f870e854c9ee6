"""Searches on any geometry: for its walls, and for points inside."""
