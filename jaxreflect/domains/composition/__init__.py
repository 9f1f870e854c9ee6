"""Domains made of other domains: combined, multiplied, moved, or seen through a chart."""
