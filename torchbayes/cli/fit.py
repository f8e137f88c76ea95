"""``torchbayes fit``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from torchbayes import models
from torchbayes.cli import job, outputs, parsers, session
from torchbayes.core import checks
from torchbayes.io.tables import Table
from torchbayes.models import Handle


class Fit(session.Command):
    # As the parser's default, this class would lend its own defaults to any other.
    first = ("--model=torchbayes.SVDPMixture",)

    def __init__(self) -> None:
        self.parser = parsers.fit(True)

    def model(self, options: Any) -> models.Model:
        checks.whole("--imputations", options.imputations)
        try:
            model = self.parser.instantiate(options).model
        except TypeError as error:
            raise ValueError(str(error)) from None
        if model.seed is None:
            model.seed = checks.whole("--seed", options.seed, 0)
        return model

    def table(self, model: models.Model, path: Path, options: Any) -> Table:
        columns = parsers.listed(options.columns)
        return job.training_table(model, path, columns, options.target, parsers.form(options))

    def further_files(self, model: models.Model) -> list[str]:
        return ["imputed_[0-9]*.csv"] if Handle(model).table_use.imputes else []

    def more(
        self, model: Any, table: Table, options: Any, results: outputs.RowResults | None
    ) -> tuple[list[str], str]:
        if not Handle(model).table_use.imputes:
            return [], ""
        return outputs.write_imputations(model, table, options.imputations, Path(options.out)), ""


def run(arguments: list[str]) -> None:
    session.run(Fit(), arguments)
