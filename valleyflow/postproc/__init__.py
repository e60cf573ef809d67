"""The results of a simulation. This package reads a simulation and never changes one."""
