"""Sparse linear algebra on the host, with its derivatives."""
