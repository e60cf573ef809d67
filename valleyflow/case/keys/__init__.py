"""The parts of the schema of case.toml, which `case.schema` puts together."""
