"""The command line."""

from roiselect._cli._main import main

__all__ = ["main"]
