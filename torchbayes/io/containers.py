"""Compressed files, which are unpacked in memory."""

from __future__ import annotations

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

#: The most bytes that a file may unpack to.
LIMIT = 2**30
OPENERS: dict[str, Callable[..., IO]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}


def unpacked(path: Path, notes: list[str]) -> tuple[bytes, str]:
    """A file's contents, and the suffix that says what they are."""
    suffix = path.suffix.lower()
    try:
        if suffix in OPENERS:
            with OPENERS[suffix](path) as file:
                return _limited(file), Path(path.stem).suffix.lower()
        if suffix == ".zip":
            with zipfile.ZipFile(path) as archive, archive.open(name := _table_in(archive)) as file:
                notes.append(f"Reading {name} from the archive.")
                return _limited(file), Path(name).suffix.lower()
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise ValueError(f"This cannot be unpacked ({error}); copy or compress it again.") from None
    return path.read_bytes(), suffix


def _table_in(archive: zipfile.ZipFile) -> str:
    names = [
        name
        for name in archive.namelist()
        if not name.endswith("/")
        and not Path(name).name.lower().startswith((".", "readme", "licen"))
    ]
    if len(names) != 1:
        raise ValueError(
            f"The archive holds {len(names)} files ({', '.join(names[:10])}); unpack it, and name "
            "the table."
        )
    return names[0]


def _limited(file: IO[bytes]) -> bytes:
    parts, size = [], 0
    while part := file.read(2**20):
        parts.append(part)
        if (size := size + len(part)) > LIMIT:
            raise ValueError(f"It unpacks to over {LIMIT / 2**30:g} GiB; unpack it yourself first.")
    return b"".join(parts)
