"""Paths of reflected SDEs: `simulate`, and what the averages and the PDE solvers share with it."""
