"""Geometry cleaning, Gmsh, the triangle mesh, and overlays of features on it."""
