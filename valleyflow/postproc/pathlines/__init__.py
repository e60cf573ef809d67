"""Particle tracking, and the sources of a drain's or a well's water."""
