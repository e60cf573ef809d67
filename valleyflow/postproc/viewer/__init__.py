"""The 3D view, by PyVista."""
