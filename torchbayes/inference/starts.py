"""Starting points for mixtures with a given number of components."""

from __future__ import annotations

from torch import Generator, Tensor

from torchbayes.core.records import concatenate
from torchbayes.core.special import lower_median
from torchbayes.data.columns import ColumnStatistics
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.variational import hidden_groups, search, seeding
from torchbayes.inference.variational.elbo import Settings, unscored
from torchbayes.partitions import DirichletProcess

SEEDINGS = 7
#: The search for a start ends after so many rounds,
START_ROUNDS = 30
#: or after one that changes no kept cluster by this share.
STEADY = 0.1


def sample_size(width: int, dim: int) -> int:
    """Rows enough to compare starts on."""
    return max(2048, width * min(10 * dim + 100, 400))


def candidates(
    subsample: Rows,
    columns: ColumnStatistics,
    prior: Family,
    learn: bool,
    width: int,
    generator: Generator | None,
) -> Summary:
    """Statistics (R * B, width) of R rough clusterings of each data set, one after another.

    They come from greedy k-means++ seeding. One has also been
    through the variational search, whose splits and merges mend what distances alone get wrong.
    """
    x, weights = subsample.load()
    x = seeding.with_medians_for_missing(x) if subsample.missing else x
    z = prior.features(x.double(), columns.variance[:, None])[0]
    z = z - lower_median(z, 1)
    rows = Rows.of(x, weights)
    seeded = seeding.seeded_clusters(prior, rows, z, width, SEEDINGS, generator)
    return concatenate([_search_from(subsample, prior, learn, seeded[: len(x)], generator), seeded])


def settings(learn: bool, width: int) -> Settings:
    """What starts with ``width`` components are improved and compared under."""
    return Settings(DirichletProcess(1.0), learn, 2 * width + 4)


def _search_from(
    subsample: Rows, prior: Family, learn: bool, kept: Summary, generator: Generator | None
) -> Summary:
    """The heaviest clusters of a search from ``kept``, as many as that has."""
    width = kept.count.shape[1]

    def steady(before: search.Search, after: search.Search) -> Tensor:
        # Later rounds would only rearrange outliers, among clusters that are not kept.
        old, new = (s.posterior.statistics.widened(width).count[:, :width] for s in (before, after))
        still = ((new - old).abs() <= STEADY * old).all(-1) & before.posterior.elbo.isfinite()
        return after.done | ((still | (after.failures > 0)) & (new >= 1).all(-1))

    searching = settings(learn, width)
    posterior = search.run(
        unscored(prior, kept), subsample, searching, generator, START_ROUNDS, steady
    )
    found = posterior.statistics.widened(width)[:, :width]
    n_found = (found.count >= 1).sum(1)
    if (n_found == width).all():
        return found
    groups = hidden_groups.in_subspaces(subsample, prior, searching, generator)[0]
    groups = groups.widened(width)[:, :width]
    return groups.where((groups.count >= 1).sum(1) > n_found, found)
