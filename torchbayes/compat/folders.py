"""The folders of version 0.1's commands, which kept no list of the files that they wrote."""

from __future__ import annotations

import json
from pathlib import Path

_SUMMARY_KEYS = {"model", "n_rows", "columns", "skipped", "warnings"}
_EVERY_RUN = ("summary.json", "model.pt", "config.yaml", "fit.png")
_PARTITIONS = ("labels.csv", "trace.png", "n_clusters.png", "co_clustering.png")
_BY_MODEL = {
    "Clustering": ("labels.csv", "tree.png"),
    "Gaussian": ("scores.csv",),
    "GeneticLinkage": ("draws.csv",),
    "GibbsDPMixture": (*_PARTITIONS, "density.png"),
    "GibbsMixture": ("labels.csv", "trace.png", "density.png"),
    "IncompleteNormal": ("scores.csv", "imputed_[0-9]*.csv"),
    "MixtureOfFiniteMixtures": (*_PARTITIONS, "density.png"),
    "NonConjugateDPMixture": _PARTITIONS,
    "SVDPMixture": ("labels.csv",),
    "StudentT": ("scores.csv",),
    "StudentTDPMixture": ("labels.csv",),
    "StudentTMixture": ("labels.csv",),
    "StudentTRegression": ("predictions.csv",),
}
_CLUSTER_COMMAND = ("clusters.csv", "report.html", "rules.sql")
#: A run wrote its summary and then, within so many seconds, its options.
_LAST_SECONDS = 2


def files_of_run(folder: Path) -> list[Path]:
    """The results of the run whose summary is in the ``folder``, but for those changed since.

    Its logs cannot be told from a user's, and are not among them.
    """
    summary_file = folder / "summary.json"
    try:
        summary = json.loads(summary_file.read_bytes())
    except (OSError, ValueError):
        return []
    if not isinstance(summary, dict) or not summary.keys() >= _SUMMARY_KEYS:
        return []
    patterns = [*_EVERY_RUN, *_BY_MODEL.get(summary["model"], ())]
    if (folder / "clusters.csv").exists() and summary["model"] == "Clustering":
        patterns += _CLUSTER_COMMAND
    ended = summary_file.stat().st_mtime + _LAST_SECONDS
    paths = [path for pattern in patterns for path in folder.glob(pattern)]
    return [path for path in paths if path.is_file() and path.stat().st_mtime <= ended]
