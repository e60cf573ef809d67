"""case.toml: its keys, the files that it names, and the values that it gives."""
