"""Geometry: points, distances, geodesics and curvature."""
