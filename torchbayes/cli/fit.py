"""``torchbayes fit``."""

from __future__ import annotations

from pathlib import Path

from jsonargparse import Namespace

from torchbayes import models
from torchbayes.cli import job, outputs, parsers, session
from torchbayes.core import checks
from torchbayes.io.tables import Table


class Fit(session.Command[models.Model]):
    # As the parser's default, this class would lend its own defaults to any other.
    first = ("--model=torchbayes.SVDPMixture",)

    def __init__(self) -> None:
        self.parser = parsers.fit(True)

    def model(self, options: Namespace) -> models.Model:
        checks.whole("--imputations", options.imputations)
        try:
            model = self.parser.instantiate(options).model
        except TypeError as error:
            raise ValueError(str(error)) from None
        if model.seed is None:
            model.seed = checks.whole("--seed", options.seed, 0)
        return model

    def table(self, model: models.Model, path: Path, options: Namespace) -> Table:
        columns = parsers.split_names(options.columns)
        return job.training_table(model, path, columns, options.target, parsers.form(options))

    def further_files(self, model: models.Model, options: Namespace) -> list[str]:
        imputes = isinstance(model, models.IncompleteNormal)
        return outputs.imputation_files(options.imputations) if imputes else []

    def more(
        self,
        model: models.Model,
        table: Table,
        options: Namespace,
        results: outputs.RowResults | None,
        folder: Path,
    ) -> str:
        if isinstance(model, models.IncompleteNormal):
            outputs.write_imputations(model, table, options.imputations, folder)
        return ""


def run(arguments: list[str]) -> None:
    session.run(Fit(), arguments)
