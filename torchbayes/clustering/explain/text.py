"""The clusters in words, for the terminal and for the report."""

from __future__ import annotations

import math

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.explain.description import Description
from torchbayes.clustering.state import ClusteringFit
from torchbayes.clustering.steer.numbering import Change
from torchbayes.core import wording
from torchbayes.models.bases.mixture import FittedMixture

#: Clusters that a summary lists, and idle columns that it names.
LISTED_CLUSTERS = 30
LISTED_COLUMNS = 20
#: Under this stability a cluster is not to be trusted (Hennig, 2007).
UNSTABLE = 0.6


def verdict_sentence(clusters: Clusters) -> str:
    """How far to trust the clusters, for someone who did not run the fit."""
    if clusters.structure is None:
        return "This model lacks its rows. Refit it to learn how far to trust these clusters."
    count = clusters.count
    is_measured = clusters.doubt is not None
    if clusters.verdict == "clear":
        repeats = " and come back when some rows are left out" if is_measured else ""
        sentence = f"The {count} clusters are clear: they lie apart{repeats}."
        if unstable := n_unstable(clusters):
            return (
                f"Most rows are in clear clusters, but {unstable} of the {count} "
                "clusters may not come back when some rows are left out."
            )
        return sentence
    if count == 1:
        return "The rows form one population: no clusters stand out."
    if clusters.verdict == "none":
        return (
            f"The rows form one population, so these {count} segments are slices of it, and not "
            "natural groups."
        )
    if clusters.structure == "apart":
        return f"The {count} clusters are weak: some of them change when rows are left out."
    return f"The {count} clusters are weak: they touch or overlap, so their borders are uncertain."


def n_unstable(clusters: Clusters) -> int:
    return 0 if clusters.doubt is None else int((clusters.doubt.stability < UNSTABLE).sum())


def cluster_line(description: Description, index: int, name: str) -> str:
    stability = description.stability[index]
    line = (
        f"{name}: {wording.count_of(description.size[index], 'row')} "
        f"({description.share[index]:.0%})"
    )
    return (
        line
        if math.isnan(stability) or len(description.size) == 1
        else f"{line}, stability {stability:.2f}"
    )


def cluster_name(number: int, class_names: list[str]) -> str:
    if number < len(class_names):
        return class_names[number]
    name = f"cluster {number}"
    while name in class_names:
        name = f"new {name}"
    return name


def listing(description: Description, class_names: list[str], with_idle: bool) -> list[str]:
    """A line for each cluster, with the columns that set it apart beneath it."""
    lines = []
    for index, number in enumerate(description.numbers[:LISTED_CLUSTERS]):
        lines.append(cluster_line(description, index, cluster_name(number, class_names)))
        lines += [f"    {reason}" for reason in description.reasons[index]]
    if (more := len(description.numbers) - LISTED_CLUSTERS) > 0:
        lines.append(f"... and {more} more")
    if description.idle and with_idle:
        names = ", ".join(description.idle[:LISTED_COLUMNS])
        more = len(description.idle) - LISTED_COLUMNS
        lines.append(
            f"Columns that separate nothing: {names}" + (f" and {more} more" if more > 0 else "")
        )
    return lines


def model_line(mixture: FittedMixture, fit: ClusteringFit) -> str:
    """The metric, and the mixture whose components are grouped."""
    model = mixture.model
    components = wording.count_of(int((mixture.weights > 0).sum(-1).max()), "component")
    line = f"{fit['metric']} metric; {type(model).__name__} with {components}"
    has_numbers = "number" in (fit["kinds"] or ["number"]) and not mixture.takes_sparse
    if has_numbers and hasattr(model, "covariance") and getattr(model, "prior", None) is None:
        return f"{line}, {model.covariance} covariances"
    return line


def summary(clusters: Clusters, outliers: float, listed: list[str], changes: list[Change]) -> str:
    """One data set's part of ``summary()``, where ``outliers`` is their share of the rows."""
    count = wording.count_of(clusters.count, "cluster")
    lines = [
        f"{count}; {outliers:.1%} of the rows are outliers",
        verdict_sentence(clusters),
        *listed,
    ]
    if others := clusters.alternatives:
        lines.append(f"Other numbers of clusters worth a look: {', '.join(map(str, others))}")
    if changes:
        lines.append(f"Since the previous fit: {'; '.join(map(str, changes))}")
    return "\n".join(lines)
