"""A study's finished replicates, one JSON line each."""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import StorageError
from ..results.storage import write_atomically


class Checkpoint:
    """An append-only file. Without a path it keeps the results in memory alone."""

    def __init__(self, path: str | PathLike[str] | None, study: dict[str, Any]):
        self.path = None if path is None else Path(path).expanduser()
        self.done: dict[tuple[str, int], Any] = {}
        if self.path is None:
            return
        header = json.dumps({"ivw_longitudinal study": study}, sort_keys=True).encode()
        content = self.path.read_bytes() if self.path.is_file() else b""
        if content and not content.startswith(header + b"\n"):
            raise StorageError(
                f"{str(self.path)!r} holds another study: its scenarios, models, seed or settings "
                "differ. Delete it, or choose another checkpoint."
            )
        lines = [header]
        for line in content.splitlines()[1:]:
            try:
                scenario, replicate, result = json.loads(line)
            except ValueError:  # cut off by an interruption; that replicate runs again
                continue
            self.done[scenario, replicate] = result
            lines.append(line)
        write_atomically(self.path, b"\n".join(lines) + b"\n")

    def add(self, scenario: str, replicate: int, result: Any) -> None:
        """Record a finished replicate."""
        self.done[scenario, replicate] = result
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(json.dumps([scenario, replicate, result]) + "\n")
