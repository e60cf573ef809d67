"""Readers of text, tables, GIS features and rasters, in the many forms in which people save them.

Nothing here depends on case.toml. A reader takes a `path` to open and a `name` by which its
messages call the file.
"""
