"""Where the search begins: with too many components, joined for as long as the evidence rises."""

from __future__ import annotations

import torch
from torch import Generator

from torchbayes.core import constants
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.variational import elbo, hidden_groups, merges, seeding
from torchbayes.inference.variational.elbo import Posterior, Settings, passes, unscored

#: The most small clusters, and the fewest rows for each.
FIRST_CLUSTERS = 64
ROWS_EACH = 8
#: The rows that they are made from.
KMEANS_ROWS = 4096
#: Past this many features a diagonal family's clusters need more rows, and passes to settle them.
MANY_FEATURES = 64
WIDE_ROWS_EACH = 32
WIDE_PASSES = 3
#: Passes that the joined small clusters get before and after their prior is adapted.
PASSES = (1, 1)


def from_kmeans(
    subsample: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> Posterior:
    """Cover the rows with small clusters, adapt the prior to those, and join them.

    Growing from one component would take a round of the search for each doubling, and can
    miss clusters that are thin and wound together, as spirals are. Groups that differ in few
    directions are sliced by those small clusters, and are sought in subspaces.
    """
    start = _joined_clusters(subsample, prior, settings, generator)
    return hidden_groups.or_finer(start, subsample, prior, settings, generator)


def _joined_clusters(
    subsample: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> Posterior:
    sample = subsample.sample(KMEANS_ROWS)
    is_wide = prior.diagonal and prior.mean.shape[-1] > MANY_FEATURES
    rows_each = WIDE_ROWS_EACH if is_wide else ROWS_EACH
    width = max(min(sample.size // rows_each, FIRST_CLUSTERS, settings.max_clusters - 1), 1)
    # Each member goes by its own rows, so that padding changes nothing.
    counts = ((sample.load()[1] > 0).sum(-1) // rows_each).clamp(1, width)
    statistics = seeding.kmeans_clusters(prior, sample, width, counts, generator, is_wide)
    statistics = elbo.rescale(statistics, subsample.load()[1].sum(-1))
    if is_wide:
        small = passes(
            unscored(prior, statistics), subsample, settings.replace(learn=False), WIDE_PASSES
        )
    else:
        small = elbo.adapted_start(prior, statistics, settings)
    joined = _join(small.prior, small.statistics, settings)
    fine = unscored(small.prior, joined)
    if not settings.learn:
        return passes(fine, subsample, settings, *PASSES)

    # Slices of one cluster hold one another up under a narrow prior, so a wide one has a turn too.
    coarse = unscored(prior, _join(prior, joined, settings)).widened(joined.count.shape[1])
    members = constants.slots(len(fine.elbo), fine.elbo)
    both = passes(
        concatenate([coarse, fine]), subsample.select(members.repeat(2)), settings, *PASSES
    )
    coarse, fine = both[: len(members)], both[len(members) :]
    return fine.where(fine.elbo > coarse.elbo, coarse)


def _join(prior: Family, statistics: Summary, settings: Settings) -> Summary:
    """The components that are left once no merge raises the evidence."""
    while True:
        partner, gain = merges.best_partners(prior, statistics, settings.partition)
        chosen = merges.disjoint(partner, gain)
        n_left = ((statistics.count > 0) & ~chosen).sum(-1).max()
        width, n_merges = torch.stack([n_left, chosen.sum()]).tolist()  # one wait for both
        if n_merges:
            statistics = merges.merge(statistics, partner, chosen, statistics.count)
        statistics = statistics.largest(max(width, 1))
        if not n_merges or width == 1:
            return statistics
