"""From case.toml, tables and GIS files to checked input in consistent units."""
