"""The forms that a value takes in case.toml, and how each is evaluated in space and time.

`ValueReader` turns what the case gives into a `Value`. Evaluating a value at some `Sites` gives a
`Field`, which has a number for each site at any time. `CheckedValue` checks it against a `Rule`.
"""
