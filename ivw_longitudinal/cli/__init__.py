"""The ``ivw`` command."""

from .command import main, program

__all__ = ["main", "program"]
