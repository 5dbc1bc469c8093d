"""Helpers that know nothing of geometry: argument checks, arithmetic, files."""
