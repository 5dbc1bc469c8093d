"""Exact draws from Brownian bridges. docs/theory.md derives the methods."""
