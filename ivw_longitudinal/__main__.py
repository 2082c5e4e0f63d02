"""``python -m ivw_longitudinal`` is the ``ivw`` command."""

from .cli import program

raise SystemExit(program())
