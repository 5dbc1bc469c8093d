"""Meshes of a space, fitted to the boundaries of a problem."""
