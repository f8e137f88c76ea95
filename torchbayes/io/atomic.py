"""Replacing a file, or several, in one step."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

SUFFIX = ".partial"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], text: bool = False) -> Iterator[IO]:
    """A file that takes the place of ``path`` once it is whole and on the disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist; create it first.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{SUFFIX}")
    try:
        with (
            open(temporary, "x", encoding="utf-8", newline="")
            if text
            else open(temporary, "xb") as file
        ):
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing_together(folder: Path) -> Iterator[Path]:
    """A place for new files, which move into the ``folder`` only once all of them are whole."""
    staging = folder / f".new{SUFFIX}"
    shutil.rmtree(staging, ignore_errors=True)  # left by a run that was killed
    staging.mkdir()
    try:
        yield staging
        moves = [(new, (folder / new.name).resolve()) for new in sorted(staging.iterdir())]
        for _, target in moves:
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder; move it, or write elsewhere.")
        for new, target in moves:
            is_local = target.parent == folder.resolve()  # a link may lead to another disk
            (os.replace if is_local else shutil.move)(new, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
