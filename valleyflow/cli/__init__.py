"""The command line. Importing it loads no numerical library, so that `--help` answers at once."""

from valleyflow.cli.app import main

__all__ = ["main"]
