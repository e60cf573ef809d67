"""The flux laws of boundaries: one small class for each."""
