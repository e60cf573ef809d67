"""Galerkin assembly, the linear solvers, and the solution of one time step."""
