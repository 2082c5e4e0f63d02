"""Writing files whole, or not at all."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd

from ..errors import IVWError, StorageError


@contextmanager
def writing(path: str | PathLike[str]) -> Iterator[None]:
    """Raise StorageError if the disk refuses the file, or the file's format refuses its content."""
    name = os.fspath(path)
    try:
        yield
    except IVWError:
        raise
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise StorageError(f"Cannot write {name!r}: {reason}.") from error


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """Replace a file whole, or leave it as it was. It keeps its permissions."""
    with writing(path):
        path = Path(path).expanduser()
        if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
            path.write_bytes(content)
        else:
            _replace(path.resolve(), content)


def _replace(path: Path, content: bytes) -> None:
    temporary, exists = path.with_name(f".ivw-{secrets.token_hex(8)}.tmp"), path.exists()
    # Private at first, so that nobody whom the old file shut out can open the new one meanwhile.
    create = partial(os.open, mode=0o600 if exists else 0o666)
    try:
        with open(temporary, "xb", opener=create) as file:
            if exists:
                _copy_permissions(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the group, mode, access list and owner, as far as the system allows each."""
    if os.name != "posix":
        return
    wanted = old.stat()
    with suppress(OSError):
        os.chown(new, -1, wanted.st_gid)
    with suppress(OSError, AttributeError):  # any list that it took from its folder, on Linux
        os.removexattr(new, "system.posix_acl_access")
    with suppress(OSError):
        if new.stat().st_gid == wanted.st_gid:
            shutil.copystat(old, new)
        else:  # what the old group was allowed must not pass to another
            new.chmod(stat.S_IMODE(wanted.st_mode) & ~stat.S_IRWXG)
    with suppress(OSError):
        os.chown(new, wanted.st_uid, -1)


def write_csv(path: str | PathLike[str], table: pd.DataFrame) -> None:
    """Write a table, with a quote before any text that a spreadsheet would run as a formula."""

    def safe(cell: object) -> object:
        runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if runs else cell

    with writing(path):
        text = table.map(safe).rename(columns=safe).to_csv(index=False)
        # Excel needs the byte-order mark to see UTF-8; plain ASCII is better without it.
        write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
