"""Solvers for the linear systems of Newton's method."""
