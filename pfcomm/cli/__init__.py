"""The command line. Nothing here imports torch until a command needs it."""

from pfcomm.cli.main import main

__all__ = ["main"]
