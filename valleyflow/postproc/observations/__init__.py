"""Simulated values beside measured ones: wells, thresholds and calibration targets."""
