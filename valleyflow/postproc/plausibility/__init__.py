"""Warnings of results that solve the equations, but that nobody can have meant."""
