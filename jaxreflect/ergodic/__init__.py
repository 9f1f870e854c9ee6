"""Ergodic limits in a domain and on its surface."""
