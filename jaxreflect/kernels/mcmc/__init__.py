"""Markov transitions that leave a density exactly invariant."""
