"""The triangle mesh: making it, storing it, and laying features on it."""
