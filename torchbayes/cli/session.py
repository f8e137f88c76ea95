"""A command that fits: its options, its checkpoints, and the replacing of an earlier run."""

from __future__ import annotations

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
from torchbayes.cli.folder import ResultsFolder, digest_of, new_run_name
from torchbayes.cli.uses import use_of
from torchbayes.core.aliases import Saved
from torchbayes.data.prepared import Data
from torchbayes.engine.run import Callback, Run
from torchbayes.inference.algorithm import Monitored
from torchbayes.io import saving, writing
from torchbayes.io.tables import PENGUINS, Table
from torchbayes.report import reporting
from torchbayes.report.callbacks import LogToLogger, progress_bar
from torchbayes.report.dashboard import EventLogger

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

    def further_files(self, model: M, options: Namespace) -> list[str]:
        """The names of the files that :meth:`more` writes."""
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
    ) -> str:
        """Write any further files in the ``folder``, and give what to print."""
        raise NotImplementedError


def run(command: Command, arguments: list[str]) -> None:
    parser = command.parser
    options = parser.parse_args([*command.first, *arguments])
    folder = ResultsFolder(options.out)
    unfinished = checkpoint.read(folder.path)
    saved = _run_to_resume(folder, unfinished, options)
    if saved is not None:  # options that are not repeated are the interrupted run's
        options = parser.parse_args(["--config", saved["config"], *arguments])
    folder = ResultsFolder(options.out, _input_files(command, options))
    model = command.model(options)
    device = job.device(options.device)
    path = _path(options.get("data"))
    table = command.table(model, path, options)
    config, digest = _config(parser, options), digest_of(path)
    if saved is not None:
        # Reading the saved options again gives them the defaults of any that were added since.
        saved_config = _config(parser, parser.parse_args(["--config", saved["config"]]))
        if saved_config != config or saved.get("digest", digest) != digest:
            raise ValueError(
                f"The run in {folder.path} had other options or data; repeat those, or use "
                "--overwrite."
            )
        if "run" not in saved:
            print(f"The run in {folder.path} has already finished.")
            return
    # An interrupted run already had leave to replace what is here.
    overwrite = options.overwrite or saved is not None
    names = _files_written(command, model, options, folder, config)
    names += [checkpoint.NAME] if unfinished is None else []
    folder.require_writable([folder.path / name for name in names], overwrite)
    job.announce(table)
    data = job.prepare(model, table, device)
    validation = _validation(model, table, options)
    data = command.guided(model, data, table, options)

    run_name = saved["name"] if saved else new_run_name()
    keeper = checkpoint.Checkpoint(
        model, folder.path, {"config": config, "digest": digest, "name": run_name}
    )
    try:
        if saved is None:
            folder.path.mkdir(parents=True, exist_ok=True)
            keeper.write(None)
            if unfinished is not None:
                folder.discard(unfinished["name"])
        fitting = Run(model, data, saved["run"] if saved else None)
        logs = folder.logs_of(run_name)
        _complete(fitting, model, keeper, validation, logs, not options.get("no_rows"))
        model = command.edited(model, data, options)
    except (ValueError, MemoryError):
        if saved is None:  # a new run that cannot succeed leaves nothing behind
            keeper.remove()
            folder.discard(run_name)
        raise
    results = outputs.row_results(model, table)
    try:
        with folder.staging(run_name) as staging:
            said = command.more(model, table, options, results, staging)
            outputs.write_rows(model, table, results, staging / use_of(model).results_file)
            _write(fitting, model, table, staging)
            if "config.yaml" in names:
                (staging / "config.yaml").write_bytes(config.encode())
            logs = folder.replace_run(staging, run_name, overwrite)
    except OSError as error:
        raise OSError(
            f"The results cannot be written ({error.strerror or error}). Any earlier ones in "
            f"{folder.path} are as they were. Mend that, and add --resume."
        ) from None
    keeper.remove()
    print(model.summary() + said)
    print(f"Results are in {folder.path}. To see the logs: tensorboard --logdir {logs}")


def _run_to_resume(
    folder: ResultsFolder, unfinished: dict[str, Saved] | None, options: Namespace
) -> dict[str, Saved] | None:
    """What is known of the run to resume, or None to start afresh."""
    if options.resume and unfinished:
        return unfinished
    if options.overwrite or not (unfinished or folder.results()):
        return None
    if options.resume and (folder.path / "config.yaml").exists():
        return {"config": (folder.path / "config.yaml").read_text(encoding="utf-8")}
    more = "--resume to go on with it, or " if unfinished else ""
    raise ValueError(
        f"{folder.path} holds an earlier run. Choose another --out, or add {more}--overwrite to "
        "replace it."
    )


def _input_files(command: Command, options: Namespace) -> list[Path]:
    named = [options.get("data"), options.get("validation"), *(options.get("config") or ())]
    return [*(_path(name) for name in named if name is not None), *command.sources(options)]


def _files_written(
    command: Command, model: models.Model, options: Namespace, folder: ResultsFolder, config: str
) -> list[str]:
    """The names of a run's results. A config.yaml that it read, and would write alike, stays."""
    use = use_of(model)
    names = ["model.pt", "summary.json", use.results_file, *use.figures()]
    config_file = folder.path / "config.yaml"
    if not (folder.is_input(config_file) and config_file.read_bytes() == config.encode()):
        names.append(config_file.name)
    return names + command.further_files(model, options)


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

    def __init__(self, model: models.Model, rows: HeldOut | None, logger: EventLogger) -> None:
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
    logs: Path,
    with_rows: bool,
) -> None:
    logger = EventLogger(logs, len(run.history) + 1)
    logging = [
        LogToLogger(model, logger, with_rows),
        _LogValidation(model, validation, logger),
    ]
    try:
        with keeper.catching_interrupts(), progress_bar(run, sys.stderr.isatty()) as bar:
            run.complete([*logging, bar, keeper])
    finally:
        logger.experiment.close()


def _write(run: Run, model: models.Model, table: Table, folder: Path) -> None:
    """Write the model, its figures and its summary."""
    saving.save(model, folder / "model.pt")
    rows = reporting.figure_rows(run.data)
    for name, draw in use_of(model).figures().items():
        with writing.replacing(folder / name) as file:
            draw(rows).savefig(file, format="png")
    outputs.write_summary(model, table, folder / "summary.json")
