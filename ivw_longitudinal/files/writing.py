"""Writing files whole, or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import pandas as pd

from ..errors import StorageError


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of `path`, once it is written without an error."""
    path = Path(path).expanduser()
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise StorageError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file whole, or leave it as it was."""
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_csv(path: str | PathLike[str], table: pd.DataFrame) -> None:
    """Write a table, with a quote before any text that a spreadsheet would run as a formula."""

    def safe(cell: object) -> object:
        runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if runs else cell

    text = table.map(safe).to_csv(index=False)
    # Excel needs the byte-order mark to see UTF-8; plain ASCII is better without it.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
