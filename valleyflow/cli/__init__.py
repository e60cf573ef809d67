"""The command line."""

from valleyflow.cli.commands import main

__all__ = ["main"]
