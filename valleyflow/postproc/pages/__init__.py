"""Flat pictures and HTML reports, by Matplotlib."""
