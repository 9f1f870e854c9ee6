"""Linear constraints: presolve on the host, and the facets that it leaves."""
