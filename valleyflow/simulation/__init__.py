"""A model put together from its parts, taken through time, and its state."""
