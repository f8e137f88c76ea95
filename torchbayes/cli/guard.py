"""Keeps a command from removing or replacing a file that it reads."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path


class InputFiles:
    """The files that a command reads, recognised under any path or link that leads to them."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = [path for path in paths if path.exists()]

    def __contains__(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(source) for source in self.paths)

    def refuse_to_replace(self, targets: Iterable[Path]) -> None:
        """Raise if writing one of the ``targets`` would destroy an input."""
        for target in targets:
            if target in self:
                raise ValueError(
                    f"This command reads {target}, and would write its results over it. "
                    "Choose another --out, or rename that file."
                )
