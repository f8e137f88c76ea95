"""The checkpoint of a run in progress. While the file exists, the run has not finished."""

from __future__ import annotations

import contextlib
import re
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

from torchbayes.cli.folder import new_run_name
from torchbayes.core.aliases import Saved
from torchbayes.engine.run import Callback, Run
from torchbayes.inference.algorithm import Monitored
from torchbayes.io import saving, writing
from torchbayes.models import Model

NAME = "checkpoint.pt"
#: Seconds between checkpoints, unless writing them would then take over a twentieth of the time.
INTERVAL = 1.0


class Identity(TypedDict):
    """A run's options as YAML, the digest of its data, and the name of its own subfolders."""

    config: str
    digest: str
    name: str


def read(folder: Path) -> dict[str, Saved] | None:
    """The checkpoint of an unfinished run. A user's file of that name is none."""
    try:
        contents = saving.read(folder / NAME)
    except (OSError, ValueError):
        return None
    if not isinstance(contents, dict) or not contents.keys() >= {"config", "digest", "run"}:
        return None
    is_named = re.fullmatch(r"torchbayes-\w+", str(contents.get("name")))
    return contents if is_named else {**contents, "name": new_run_name()}


class Checkpoint(Callback):
    """Saves the run now and then, and on Ctrl-C once the step in hand is over."""

    def __init__(self, model: Model, folder: Path, identity: Identity) -> None:
        self.model = model
        self.path = folder / NAME
        self.identity = identity
        self.due = time.monotonic() + INTERVAL
        self.interrupted = False

    def write(self, run: Run | None, with_model: bool = False) -> None:
        start = time.monotonic()
        contents = {**self.identity, "run": None if run is None else run.snapshot()}
        if run is not None and with_model:
            run.publish()
            contents[saving.KEY] = saving.describe(self.model)
        saving.write(contents, self.path)
        self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - start))

    def remove(self) -> None:
        writing.remove_with_leftovers(self.path)

    def after_step(self, run: Run, monitored: Monitored) -> None:
        if self.interrupted or time.monotonic() > self.due:
            self.write(run, self.interrupted)
        if self.interrupted:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """A second Ctrl-C stops at once."""

        def handle(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
