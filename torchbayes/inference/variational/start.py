"""Where the search begins: with too many components, joined for as long as the evidence rises."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import label_statistics, responsibilities
from torchbayes.core import constants, draws, ragged
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference import subspaces
from torchbayes.inference.variational import elbo, merges, seeding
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
#: A start with so few components may have missed groups. So may one with up to so many, if a column
#: has so low a kurtosis within them. With more, the prior is narrow enough for single splits to pay.
FEW_COMPONENTS = 2
SEVERAL_COMPONENTS = 8
FLAT = 2.1


def from_kmeans(
    subsample: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> Posterior:
    """Cover the rows with small clusters, adapt the prior to those, and join them.

    Growing from one component would take a round of the search for each doubling, and can
    miss clusters that are thin and wound together, as spirals are. Groups that differ in few
    directions are sliced by those small clusters, and are sought in subspaces.
    """
    start = _joined_clusters(subsample, prior, settings, generator)
    coarse = _may_hide_groups(start, subsample, settings).nonzero()[:, 0]
    if not len(coarse):
        return start
    prior, rows, first = prior[coarse], subsample.select(coarse), start[coarse]
    statistics, gain = in_subspaces(rows, prior, settings, generator)
    n_clusters = merges.count_clusters(first)
    # Anything less than twice as fine is a round of splits away.
    is_finer = statistics.count.count_nonzero(1) >= 2 * n_clusters
    if not is_finer.any():
        return start
    other = passes(elbo.adapted_start(prior, statistics, settings), rows, settings, *PASSES)
    # In the bound, each group pays for a centre and a shape in all directions. So against a single
    # component, the gain in the subspace counts too.
    is_plain = (n_clusters == 1) & (gain > 0) & settings.learn
    is_better = is_finer & (is_plain | (other.elbo > first.elbo))
    width = max(start.statistics.count.shape[1], other.statistics.count.shape[1])
    best = other.widened(width).where(is_better, first.widened(width))
    return start.widened(width).put(coarse, best).trimmed()


def in_subspaces(
    subsample: Rows, prior: Family, settings: Settings, generator: Generator | None
) -> tuple[Summary, Tensor]:
    """The statistics (S, K) of the best groups in any subspace, and their gain (S,) there."""
    x, weights, z, floor = _features(subsample, prior)
    leading = subspaces.leading(z, floor, weights)
    sphered = subspaces.sphered(leading[: len(x)], weights)
    spaces = concatenate([subspaces.flattest_columns(z, floor, weights), leading, sphered])
    most = torch.full_like(weights[:, 0], settings.max_clusters)
    labels, gain, _ = subspaces.best_groups(
        spaces, weights, settings.partition, most, FIRST_CLUSTERS, draws.fork(generator)
    )
    near = ragged.means(x, weights, labels, FIRST_CLUSTERS)
    statistics = label_statistics(Rows.of(x, weights), labels, FIRST_CLUSTERS, prior, near)
    return elbo.rescale(statistics.compact(), subsample.load()[1].sum(-1)), gain


def _may_hide_groups(start: Posterior, subsample: Rows, settings: Settings) -> Tensor:
    n_clusters = merges.count_clusters(start)
    is_few, is_several = n_clusters <= FEW_COMPONENTS, n_clusters <= SEVERAL_COMPONENTS
    if not (is_several & ~is_few).any():
        return is_few
    x, weights, z, floor = _features(subsample, start.prior)
    shares = responsibilities(x, *elbo.expectations(start, settings), False)
    labels, z = shares.max(1).indices, z.double()
    moments = ragged.means(torch.cat([z, z.square()], 2), weights, labels, shares.shape[1])
    means, squares = ragged.taken(moments, labels).chunk(2, 2)
    variances = (squares - means.square()).clamp(min=TINY) + floor[:, None]
    ratios = (z - means).square() / variances
    each_row = (weights / weights.sum(1, keepdim=True))[:, None]
    # The last term is what rounded values would add, were they spread out again.
    kurtosis = each_row @ ratios.square() + 3 * (1 - (each_row @ ratios).square())
    return is_few | (is_several & (kurtosis[:, 0] < FLAT).any(1))


def _features(subsample: Rows, prior: Family) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Some completed rows, their weights and centred features, and the rounding (S, F) of those."""
    x, weights = subsample.sample(KMEANS_ROWS).load()
    x = seeding.with_medians_for_missing(x) if subsample.missing else x
    z, rounding = seeding.centred_features(prior, x, weights)
    return x, weights, z, rounding[:, 0].double()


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
