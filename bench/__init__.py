"""Benchmarks and long statistical runs. `make bench` runs them all."""
