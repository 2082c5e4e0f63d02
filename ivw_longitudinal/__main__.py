"""``python -m ivw_longitudinal`` is the ``ivw`` command."""

from .cli import main

raise SystemExit(main())
