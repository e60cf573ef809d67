"""The finite-element equations and Newton's method. Hydrology enters only through protocols."""
