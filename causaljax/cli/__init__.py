"""The `causaljax` command."""

from causaljax.cli._main import main

__all__ = ["main"]
