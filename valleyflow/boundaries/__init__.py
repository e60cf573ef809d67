"""The types of boundary, one to a file, and how they are placed on the mesh."""
