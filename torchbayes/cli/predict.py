"""``torchbayes predict``."""

from __future__ import annotations

import pkgutil
from pathlib import Path
from typing import Any

from torchbayes.cli import job, outputs, parsers
from torchbayes.cli.guard import InputFiles
from torchbayes.io.saving import load
from torchbayes.models import Handle


def run(arguments: list[str]) -> None:
    options = parsers.predict().parse_args(arguments)
    folder, device = job.output_folder(options.out), job.device(options.device)
    if not Path(options.model).is_file():
        raise ValueError(f"There is no file {options.model}; give the model.pt of an earlier run.")
    model = load(options.model, device=device)
    if (
        not Handle(model).is_fitted
        or not hasattr(model, "log_prob")
        or Handle(model).state["batch"]
    ):
        raise ValueError(
            "predict needs a mixture, distribution or regression fitted to one data set."
        )
    if hasattr(model, "likelihood"):
        model.likelihood = _function(options.likelihood)
    target = folder / Handle(model).table_use.results_file
    InputFiles([Path(options.model), Path(options.data)]).refuse_to_replace([target])
    if target.exists() and not options.overwrite:
        raise ValueError(
            f"{target} exists. Choose another --out, or add --overwrite to replace it."
        )
    table = job.model_table(model, Path(options.data), parsers.form(options))
    job.announce(table)
    folder.mkdir(parents=True, exist_ok=True)
    outputs.write_rows(model, table, target)
    print(f"Wrote {target}.")


def _function(path: str | None) -> Any:
    if path is None:
        raise ValueError("Files hold no code; name the model's function with --likelihood.")
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"--likelihood {path} cannot be imported ({error}).") from None
