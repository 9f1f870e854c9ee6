"""The mass of a density, by annealing from a law whose mass is known."""
