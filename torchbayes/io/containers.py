"""Compressed files, which are unpacked in memory."""

from __future__ import annotations

import zipfile
from pathlib import Path

from fsspec.compression import compr
from fsspec.utils import infer_compression

#: The most bytes that a file may unpack to.
LIMIT = 2**30


def unpacked(path: Path, notes: list[str]) -> tuple[bytes, str]:
    """A file's contents, and the suffix that says what they are."""
    compression = infer_compression(path.name)
    if compression is None:
        return path.read_bytes(), path.suffix.lower()
    try:
        member = {"filename": _table_in(path)} if compression == "zip" else {}
        with open(path, "rb") as packed, compr[compression](packed, mode="rb", **member) as file:
            contents = file.read(LIMIT + 1)
    except Exception as error:  # each format has errors of its own
        raise ValueError(f"This cannot be unpacked ({error}).") from None
    if len(contents) > LIMIT:
        raise ValueError(f"It unpacks to over {LIMIT / 2**30:g} GiB; unpack it yourself first.")
    notes += [f"Reading {name} from the archive." for name in member.values()]
    return contents, Path(member.get("filename", path.stem)).suffix.lower()


def _table_in(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    names = [n for n in names if not Path(n).name.lower().startswith((".", "readme", "licen"))]
    if len(names) != 1:
        raise ValueError(f"it holds {len(names)} files: {', '.join(names[:10])}; unpack the table")
    return names[0]
