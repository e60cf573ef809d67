"""Files as people save them: text, tables, features and rasters. Nothing here knows case.toml."""
