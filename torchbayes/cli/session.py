"""A command that fits: its options, its checkpoints, and the replacing of an earlier run."""

from __future__ import annotations

import hashlib
import re
import sys
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import yaml
from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import Path_fr

from torchbayes import models
from torchbayes.cli import checkpoint, job, outputs, parsers
from torchbayes.cli.guard import InputFiles
from torchbayes.cli.logger import Logger
from torchbayes.cli.uses import use_of
from torchbayes.core.aliases import Saved
from torchbayes.data.prepared import Data
from torchbayes.engine.run import Callback, Run
from torchbayes.inference.algorithm import Monitored
from torchbayes.io import atomic, saving
from torchbayes.io.tables import PENGUINS, Table
from torchbayes.models import Handle
from torchbayes.report import reporting
from torchbayes.report.callbacks import LogToLogger, progress_bar

LOGS = "tensorboard"
#: The arguments of ``log_prob`` for the rows of ``--validation``.
HeldOut = tuple[np.ndarray, ...]


M = TypeVar("M", bound=models.Model)


class Command(Generic[M]):
    """What tells one such command from another."""

    parser: ArgumentParser
    #: Arguments that go before the user's.
    first: tuple[str, ...] = ()

    def model(self, options: Namespace) -> M:
        raise NotImplementedError

    def table(self, model: M, path: Path, options: Namespace) -> Table:
        raise NotImplementedError

    def further_files(self, model: M) -> list[str]:
        """Patterns for the names of the files that :meth:`more` writes."""
        raise NotImplementedError

    def sources(self, options: Namespace) -> list[Path]:
        """Any files that it reads beside the data and the options."""
        return []

    def guided(self, model: M, data: Data, table: Table, options: Namespace) -> Data:
        """The data, with whatever else the options give the fit."""
        return data

    def edited(self, model: M, data: Data, options: Namespace) -> M:
        """The fitted model, with any changes that the options ask for."""
        return model

    def more(
        self,
        model: M,
        table: Table,
        options: Namespace,
        results: outputs.RowResults | None,
        folder: Path,
    ) -> tuple[list[str], str]:
        """Write any further files in the ``folder``; give their names, and what to print."""
        raise NotImplementedError


def run(command: Command, arguments: list[str]) -> None:
    parser = command.parser
    options = parser.parse_args([*command.first, *arguments])
    folder = job.output_folder(options.out)
    saved = _run_to_resume(folder, options)
    if saved is not None:  # options that are not repeated are the interrupted run's
        options = parser.parse_args(["--config", saved["config"], *arguments])
    model = command.model(options)
    device = job.device(options.device)
    path = _path(options.get("data"))
    table = command.table(model, path, options)
    config = _config(parser, options)
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    if saved is not None:
        # Reading the saved options again gives them the defaults of any that were added since.
        saved_config = _config(parser, parser.parse_args(["--config", saved["config"]]))
        if saved_config != config or saved.get("digest", digest) != digest:
            raise ValueError(
                f"The run in {folder} had other options or data; repeat those, or use --overwrite."
            )
    if saved is not None and "run" not in saved:
        print(f"The run in {folder} has already finished.")
        return
    sources = _input_files(command, options)
    replaced = _files_replaced(command, model, folder, config)
    sources.refuse_to_replace(replaced)
    job.announce(table)
    data = job.prepare(model, table, device)
    validation = _validation(model, table, options)

    data = command.guided(model, data, table, options)
    folder.mkdir(parents=True, exist_ok=True)
    earlier = {str(log) for log in folder.glob(f"{LOGS}/**/events.*")}
    stale = saved["stale"] if saved else sorted(Path(log).name for log in earlier)
    keeper = checkpoint.Checkpoint(
        model, folder, {"config": config, "digest": digest, "stale": stale}
    )
    try:
        if saved is None:
            keeper.write(None)
        fitting = Run(Handle(model), data, saved["run"] if saved else None)
        _complete(fitting, model, keeper, validation, folder)
        model = command.edited(model, data, options)
    except (ValueError, MemoryError):  # a run that cannot succeed leaves nothing behind
        for leftover in [
            keeper.path,
            *(log for log in folder.glob(f"{LOGS}/**/events.*") if str(log) not in earlier),
        ]:
            leftover.unlink(missing_ok=True)
        raise
    results = outputs.row_results(model, table)
    try:
        with atomic.replacing_together(folder) as staging:
            written, said = command.more(model, table, options, results, staging)
            outputs.write_rows(model, table, results, staging / use_of(model).results_file)
            written += _write(fitting, model, table, staging)
            if folder / "config.yaml" not in sources:
                (staging / "config.yaml").write_bytes(config.encode())
    except OSError as error:
        raise OSError(
            f"The results cannot be written ({error.strerror or error}). Any earlier ones in "
            f"{folder} are as they were. Mend that, and add --resume."
        ) from None
    _tidy(folder, [*written, "config.yaml"], keeper, sources)
    print(model.summary() + said)
    print(f"Results are in {folder}. To see the logs: tensorboard --logdir {folder / LOGS}")


def _run_to_resume(folder: Path, options: Namespace) -> dict[str, Saved] | None:
    """What is known of the run to resume, or None to start afresh."""
    unfinished = (folder / checkpoint.NAME).exists()
    if options.resume and unfinished:
        return saving.read(folder / checkpoint.NAME)
    if options.overwrite or not (unfinished or outputs.earlier(folder)):
        return None
    if options.resume and (folder / "config.yaml").exists():
        return {"config": (folder / "config.yaml").read_text(encoding="utf-8")}
    more = "--resume to go on with it, or " if unfinished else ""
    raise ValueError(
        f"{folder} holds an earlier run. Choose another --out, or add {more}--overwrite to "
        "replace it."
    )


def _input_files(command: Command, options: Namespace) -> InputFiles:
    named = [options.get("data"), options.get("validation"), *(options.get("config") or ())]
    return InputFiles(
        [*(_path(name) for name in named if name is not None), *command.sources(options)]
    )


def _files_replaced(command: Command, model: models.Model, folder: Path, config: str) -> list[Path]:
    """The files in the folder that this run would change."""
    patterns = ["model.pt", "summary.json", checkpoint.NAME, use_of(model).results_file]
    patterns += [name for name in outputs.PATTERNS if name.endswith(".png")]
    patterns += command.further_files(model)
    earlier_config = folder / "config.yaml"
    if earlier_config.exists() and earlier_config.read_bytes() != config.encode():
        patterns.append("config.yaml")
    return [path for pattern in patterns for path in folder.glob(pattern)]


def _path(argument: Path_fr | None) -> Path:
    return PENGUINS if argument is None else Path(argument.absolute).resolve()


def _config(parser: ArgumentParser, options: Namespace) -> str:
    """The options that decide the result, in a form that ``--config`` reads back."""
    config = yaml.safe_load(parser.dump(options))
    config.update(
        {name: str(_path(options[name])) for name in ("data", "validation") if options.get(name)}
    )
    kept = {
        name: value
        for name, value in config.items()
        if value is not None and name not in ("out", "overwrite", "resume")
    }
    if options.get("previous"):
        kept["previous"] = str(Path(options.previous).resolve())
    # Public names outlive the modules that define them.
    text = yaml.safe_dump(kept)  # in ASCII, as it may be read back in any locale
    return re.sub(r"(class_path: torchbayes\.)[\w.]+\.", r"\1", text)


def _validation(model: models.Model, table: Table, options: Namespace) -> HeldOut | None:
    if options.get("validation") is None:
        return None
    if not hasattr(model, "log_prob"):
        raise ValueError(f"{type(model).__name__} has no density for --validation; leave that out.")
    rows = job.matching_table(
        _path(options.validation), table.names, len(table.names), parsers.form(options)
    )
    return use_of(model).held_out(np.array(rows.values))


class _LogValidation(Callback):
    """Logs the mean log density of held-out ``rows`` after each epoch."""

    def __init__(self, model: models.Model, rows: HeldOut | None, logger: Logger) -> None:
        self.model = model
        self.rows = rows
        self.logger = logger

    def after_step(self, run: Run, monitored: Monitored) -> None:
        if self.rows is not None and (run.done or len(run.history) % run.epoch == 0):
            run.publish(warning=False)
            value = reporting.held_out(self.model, self.rows)
            reporting.log_step(self.logger, {"val_log_prob": value}, len(run.history))


def _complete(
    run: Run,
    model: models.Model,
    keeper: checkpoint.Checkpoint,
    validation: HeldOut | None,
    folder: Path,
) -> None:
    logger = Logger(folder / LOGS, len(run.history) + 1)
    logging = [LogToLogger(Handle(model), logger), _LogValidation(model, validation, logger)]
    try:
        with keeper.catching_interrupts(), progress_bar(run, sys.stderr.isatty()) as bar:
            run.complete([*logging, bar, keeper])
    finally:
        logger.experiment.close()


def _write(run: Run, model: models.Model, table: Table, folder: Path) -> list[str]:
    """Write the model, its figures and its summary, and name all that every run writes."""
    figures = use_of(model).figures(reporting.figure_rows(run.data))
    pictures = {f"{name}.png": figure for name, figure in figures.items()}
    saving.save(model, folder / "model.pt")
    for name, figure in pictures.items():
        with atomic.replacing(folder / name) as file:
            figure.savefig(file, format="png")
    outputs.write_summary(model, table, folder / "summary.json")
    return ["model.pt", "summary.json", use_of(model).results_file, *pictures]


def _tidy(
    folder: Path, written: list[str], keeper: checkpoint.Checkpoint, sources: InputFiles
) -> None:
    """Remove what is left of an earlier run, and the checkpoint."""
    stale = [path for path in outputs.earlier(folder) if path.name not in written]
    stale += [
        log for log in folder.glob(f"{LOGS}/**/events.*") if log.name in keeper.identity["stale"]
    ]
    for path in [*stale, *folder.glob(f".*{atomic.SUFFIX}"), keeper.path]:
        if path not in sources:
            path.unlink(missing_ok=True)
