"""``torchbayes predict``."""

from __future__ import annotations

import pkgutil
import sys
from pathlib import Path

from torchbayes.cli import checkpoint, job, outputs, parsers
from torchbayes.cli.folder import ResultsFolder, new_run_name
from torchbayes.cli.uses import use_of
from torchbayes.clustering.explain.overview import Overview
from torchbayes.clustering.model import Clustering
from torchbayes.families.user_likelihood import Likelihood
from torchbayes.io.saving import load
from torchbayes.models import NonConjugateDPMixture


def run(arguments: list[str]) -> None:
    options = parsers.predict().parse_args(arguments)
    folder = ResultsFolder(options.out, [Path(options.model), Path(options.data)])
    device = job.device(options.device)
    if not Path(options.model).is_file():
        raise ValueError(f"There is no file {options.model}; give the model.pt of an earlier run.")
    model = load(options.model, device=device)
    if not model.is_fitted or not hasattr(model, "log_prob") or model.fitted["batch"]:
        raise ValueError(
            "predict needs a mixture, distribution or regression fitted to one data set."
        )
    if isinstance(model, NonConjugateDPMixture):
        model.likelihood = _function(options.likelihood)
    target = folder.path / use_of(model).results_file
    folder.require_writable([target], options.overwrite)
    if checkpoint.read(folder.path) is not None:
        raise ValueError(f"{folder.path} holds an unfinished run. Choose another --out.")
    table = job.model_table(model, Path(options.data), parsers.form(options))
    job.announce(table)
    results = outputs.row_results(model, table)
    with folder.staging(new_run_name()) as staging:
        outputs.write_rows(model, table, results, staging / target.name)
        folder.add(staging, options.overwrite)
    if isinstance(model, Clustering) and results is not None:
        usable = {name: values[results.is_usable] for name, values in results.columns.items()}
        lines, warning = Overview(model).drift(outputs.blocks(model, table), usable)
        print("\n    ".join(["The new rows, beside the fitted ones:", *lines]))
        if warning is not None:
            print(f"warning: {warning}", file=sys.stderr)
    print(f"Wrote {target}.")


def _function(path: str | None) -> Likelihood:
    if path is None:
        raise ValueError("Files hold no code; name the model's function with --likelihood.")
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"--likelihood {path} cannot be imported ({error}).") from None
