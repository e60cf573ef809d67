"""Marching a model through time, and recording what it finds."""
