"""The commands' options. Building them for ``--help`` imports nothing heavy."""

from __future__ import annotations

from argparse import SUPPRESS
from typing import TYPE_CHECKING

from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import Path_fr

if TYPE_CHECKING:
    from torchbayes.io.tables import Form

MODELS = (
    "SVDPMixture (the default), GibbsMixture, GibbsDPMixture, StudentTMixture, StudentTDPMixture, "
    "MixtureOfFiniteMixtures, NonConjugateDPMixture, Clustering, StudentT, Gaussian, "
    "StudentTRegression, StickyHMM, IncompleteNormal or GeneticLinkage"
)
DATA = "a text table or ARFF or JSON lines (compressed or not), .xlsx, .parquet, .npy or .pt"
#: The flags that say what kind a column is.
KINDS = {"numbers": "number", "categories": "category", "counts": "count"}
Names = str | list[str] | None


def cluster() -> ArgumentParser:
    parser = _fitting("cluster", "Find the clusters in a file, and say what they are.")
    parser.add_argument(
        "--clusters",
        type=int | str | None,
        metavar="K",
        help="how many, as 5 or 4-8; by default they are counted",
    )
    parser.add_argument(
        "--min-size", type=int | float | str | None, help="the smallest cluster, as 50 rows or 5%"
    )
    parser.add_argument(
        "--labels",
        type=str | None,
        metavar="COLUMN",
        help="a column of known classes, blank where unknown",
    )
    parser.add_argument(
        "--previous",
        type=str | None,
        metavar="DIR",
        help="an earlier run, whose clusters' numbers carry over",
    )
    parser.add_argument(
        "--split",
        type=int | str | None,
        metavar="CLUSTER",
        help="divide a cluster, as 2, or as 2/3 for three parts; several as 0,2/3",
    )
    parser.add_argument(
        "--merge",
        type=str | None,
        metavar="A+B",
        help="join clusters after any split, as 1+4; several joins as 1+4,2+3",
    )
    parser.add_argument(
        "--resamples", type=int, default=8, help="refits that measure stability; 0 for none"
    )
    parser.add_argument(
        "--columns", type=Names, help="the columns to use, as a,b; by default all that can be"
    )
    parser.add_argument("--exclude", type=Names, help="columns to leave out, as a,b")
    parser.add_argument(
        "--dialect", default="ansi", help="for rules.sql: ansi, mysql, postgres, duckdb or sqlite"
    )
    parser.add_argument(
        "--no-rows", action="store_true", help="keep single rows out of report.html and the logs"
    )
    parser.add_argument(
        "--compare", type=str | None, help="a column to leave out, and compare with the clusters"
    )
    for name in KINDS:
        parser.add_argument(f"--{name}", type=Names, help=f"columns to read as {name}, as a,b")
    parser.add_argument("--metric", type=str, default="auto", help="auto, euclidean or cosine")
    _add_shared(parser)
    return parser


def split_names(names: str | list[str] | None) -> list[str] | None:
    return names.split(",") if isinstance(names, str) else names


def fit(with_models: bool) -> ArgumentParser:
    parser = _fitting("fit", "Fit a model, print its summary, and write the results to a folder.")
    parser.add_argument(
        "--columns",
        type=str | list[str] | None,
        help="the columns to use, as a,b; by default, the measurements",
    )
    parser.add_argument(
        "--target",
        type=str | None,
        help="for regression, the response; by default, the last column",
    )
    parser.add_argument(
        "--validation", type=Path_fr | None, help="held-out rows, whose log density is logged"
    )
    parser.add_argument(
        "--imputations", type=int, default=5, help="completed files that IncompleteNormal writes"
    )
    _add_shared(parser)
    if with_models:
        import torchbayes.clustering.model  # noqa: F401 (so that the parser knows it)
        from torchbayes.models import Model

        parser.add_argument("--model", type=Model)
    else:
        parser.add_argument(
            "--model",
            metavar="CLASS",
            help=f"{MODELS}. Set its options with --model.OPTION VALUE; "
            "--model.help CLASS lists them",
        )
    return parser


def predict() -> ArgumentParser:
    parser = _parser("predict", "Apply a saved model to new rows. Columns are matched by name.")
    parser.add_argument("model", help="the model.pt of an earlier run")
    parser.add_argument("data", help=DATA)
    parser.add_argument(
        "--likelihood", help="for a NonConjugateDPMixture, the import path that it was fitted with"
    )
    _add_shared(parser)
    return parser


def compile_kernels() -> ArgumentParser:
    return _parser(
        "compile", "Compile and cache the CPU kernels, so that no later fit waits for them."
    )


def form(options: Namespace) -> Form:
    from torchbayes.io.tables import Form

    return Form(options.separator, options.decimal, options.header, options.encoding, options.sheet)


def _parser(command: str, description: str) -> ArgumentParser:
    return ArgumentParser(
        prog=f"torchbayes {command}", description=description, exit_on_error=False
    )


def _fitting(command: str, description: str) -> ArgumentParser:
    parser = _parser(command, description)
    parser.add_argument(
        "data",
        nargs="?",
        type=Path_fr,
        default=SUPPRESS,
        help=f"{DATA}; by default, the Palmer penguins",
    )
    parser.add_argument("--config", action="config", help="a YAML file of any of these options")
    parser.add_argument("--seed", type=int, default=0, help="the random seed")
    parser.add_argument(
        "--resume", action="store_true", help="go on with the interrupted run in --out"
    )
    return parser


def _add_shared(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=str, metavar="DIR", help="the folder for the results (required)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in --out")
    parser.add_argument("--device", type=str, default="cpu", help="cpu or cuda")
    group = parser.add_argument_group("the file's form, worked out unless given")
    group.add_argument("--separator", type=str, help="one character, tab, space or none")
    group.add_argument("--decimal", type=str, help="the decimal mark, . or ,")
    group.add_argument(
        "--header", type=int, metavar="LINE", help="the line of the column names; 0 for none"
    )
    group.add_argument("--encoding", type=str, help="such as cp1250")
    group.add_argument("--sheet", type=str, help="the sheet of a workbook")
