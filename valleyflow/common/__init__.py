"""Helpers that every other package uses: errors, arrays, plane geometry, the calendar and units."""
