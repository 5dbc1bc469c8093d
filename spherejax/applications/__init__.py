"""Membranes, polymers, swimmers, measured tracks and spherical images."""
