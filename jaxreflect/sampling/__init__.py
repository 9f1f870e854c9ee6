"""Drawing from a density in a domain, or on its surface."""
