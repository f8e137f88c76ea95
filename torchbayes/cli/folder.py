"""The folder of a command's results, and the rule for what a command may change there.

The folder has a manifest with the digest of each file that a command wrote there. A file may be
removed or replaced only if it is listed, still has that digest, and is no input of this command.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from torchbayes.compat import folders
from torchbayes.io import writing

#: In the format of ``sha256sum``.
MANIFEST = ".torchbayes.sha256"
LOGS = "tensorboard"
#: A file's digest, and its path within the folder.
Entry = tuple[str, str]


def digest_of(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def new_run_name() -> str:
    return f"torchbayes-{uuid.uuid4().hex[:8]}"


class ResultsFolder:
    """The folder that ``--out`` names, for a command that reads the files ``inputs``."""

    def __init__(self, name: str | None, inputs: Iterable[Path] = ()) -> None:
        if not name:
            raise ValueError("Name a folder for the results with --out DIR.")
        self.path = Path(name)
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{name} is a file; give --out a folder.")
        self.inputs = [path for path in inputs if path.exists()]

    def results(self) -> dict[Path, Entry]:
        """The files that earlier commands wrote here, and that have not changed since."""
        manifest = self.path / MANIFEST
        if not manifest.exists():
            return {path: self._entry(path, path) for path in folders.files_of_run(self.path)}
        lines = manifest.read_text(encoding="utf-8").splitlines()
        results = {}
        for digest, _, name in (line.partition("  ") for line in lines):
            path = self.path / name
            is_inside = not Path(name).is_absolute() and ".." not in Path(name).parts
            if is_inside and path.is_file() and digest_of(path) == digest:
                results[path] = digest, name
        return results

    def is_input(self, path: Path) -> bool:
        """Whether the command reads this file, under any path or link."""
        return path.exists() and any(path.samefile(source) for source in self.inputs)

    def require_writable(self, targets: Iterable[Path], overwrite: bool) -> None:
        """Raise unless each of the ``targets`` is new, or is a result that may be replaced."""
        present = [target for target in targets if target.exists()]
        results = self.results() if present else {}
        for target in present:
            if self.is_input(target):
                raise ValueError(
                    f"This command reads {target}, and would write its results over it. "
                    "Choose another --out, or rename that file."
                )
            if target not in results:
                raise ValueError(
                    f"{target} is in the way, and is not as an earlier run wrote it. "
                    "Choose another --out, or move that file."
                )
            if not overwrite:
                raise ValueError(
                    f"{target} exists. Choose another --out, or add --overwrite to replace it."
                )

    def logs_of(self, run_name: str) -> Path:
        """Where a run in progress logs. Nobody else writes there."""
        return self.path / LOGS / run_name

    def staging_of(self, run_name: str) -> Path:
        return self.path / f".{run_name}{writing.SUFFIX}"

    @contextlib.contextmanager
    def staging(self, run_name: str) -> Iterator[Path]:
        """An empty place for new files, which is removed with whatever is left in it."""
        staging = self.staging_of(run_name)
        shutil.rmtree(staging, ignore_errors=True)  # this run was killed here before
        staging.mkdir(parents=True)
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def discard(self, run_name: str) -> None:
        """Remove what an unfinished run has logged and staged."""
        for own in self.logs_of(run_name), self.staging_of(run_name):
            shutil.rmtree(own, ignore_errors=True)
        self._remove_empty_parents(self.logs_of(run_name))

    def add(self, staging: Path, overwrite: bool) -> None:
        """Move the staged files in, beside the other results."""
        moves = {new: self.path / new.name for new in sorted(staging.iterdir())}
        self._move_in(moves, overwrite)

    def replace_run(self, staging: Path, run_name: str, overwrite: bool) -> Path:
        """Move a run's staged files and logs in, and give the folder that has the logs.

        If it is to ``overwrite``, all other results are then removed.
        """
        earlier = self.results()
        own_logs, all_logs = self.logs_of(run_name), self.path / LOGS
        logs = _files_in(own_logs)
        is_shared = any(path not in earlier and path not in logs for path in _files_in(all_logs))
        # TensorBoard would join our curves to those of any other events in the same folder.
        home = own_logs if is_shared else all_logs
        moves = {new: self.path / new.name for new in sorted(staging.iterdir())}
        moves |= {log: home / log.relative_to(own_logs) for log in logs}
        self._move_in(moves, overwrite)
        stale = earlier.keys() - moves.values() if overwrite else set()
        for path in stale:
            if not self.is_input(path):
                path.unlink()
        for path in stale | set(logs):
            self._remove_empty_parents(path)
        self._list(self.results().values())
        return home

    def _move_in(self, moves: dict[Path, Path], overwrite: bool) -> None:
        """The manifest first lists the old files and the new, so a kill leaves none unlisted."""
        self.require_writable([to for new, to in moves.items() if to != new], overwrite)
        entries = [self._entry(new, target) for new, target in moves.items()]
        self._list([*self.results().values(), *entries])
        for new, target in moves.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            is_link = target.is_symlink()  # which may lead to another disk
            (shutil.move if is_link else os.replace)(new, target.resolve())

    def _entry(self, contents: Path, place: Path) -> Entry:
        return digest_of(contents), place.relative_to(self.path).as_posix()

    def _list(self, entries: Iterable[Entry]) -> None:
        with writing.replacing(self.path / MANIFEST, text=True) as file:
            file.writelines(f"{digest}  {name}\n" for digest, name in entries)

    def _remove_empty_parents(self, path: Path) -> None:
        with contextlib.suppress(OSError):  # at the first that holds anything
            for parent in path.relative_to(self.path).parents[:-1]:
                (self.path / parent).rmdir()


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if not path.is_dir())
