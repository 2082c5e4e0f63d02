"""Compressed files."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import PurePosixPath

from ..errors import DataError, listing

_STREAMS = ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ\x00", lzma))
_NOT_DATA = (".", "readme", "license", "licence")


def unpack(name: str, content: bytes, member: str | int | None) -> tuple[str, bytes, bool]:
    """The name and bytes inside any compression, and whether `member` was used to choose them."""
    for mark, codec in _STREAMS:
        if content.startswith(mark) and (codec is not bz2 or content[4:10] == b"1AY&SY"):
            suffix = PurePosixPath(name).suffix.lower()
            inner = name[: -len(suffix)] if suffix in (".gz", ".bz2", ".xz") else name
            return inner, codec.decompress(content), False
    if not content.startswith(b"PK\x03\x04"):
        return name, content, False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
            return name, content, False
        tables = [n for n in names if not PurePosixPath(n).name.lower().startswith(_NOT_DATA)]
        if member not in names and len(tables) != 1:
            raise DataError(
                f"{name!r} is a zip archive of {listing(tables) or 'no table'}. Set sheet to the "
                "name of the file to read."
            )
        chosen = str(member) if member in names else tables[0]
        return chosen, archive.read(chosen), member in names
