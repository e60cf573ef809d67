"""The version of the program, and of the files it reads and writes."""

VERSION = "0.2.0"
FORMAT = 1
