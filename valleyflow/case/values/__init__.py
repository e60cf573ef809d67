"""The forms that a value takes in case.toml, and how each is evaluated in space and time."""
