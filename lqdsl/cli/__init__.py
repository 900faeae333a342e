"""The ``lqdsl`` command."""

from lqdsl.cli.entry import main

__all__ = ["main"]
