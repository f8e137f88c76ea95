"""Groups that a start has joined because they differ in few directions, as those in a row do."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import label_statistics, responsibilities
from torchbayes.core import draws, ragged
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference import subspaces
from torchbayes.inference.variational import elbo, merges, seeding
from torchbayes.inference.variational.elbo import Posterior, Settings, passes

#: A start with so few components may have missed groups. So may one with up to so many, if it is
#: flat within them. With more, the prior is narrow enough for single splits to pay.
FEW_COMPONENTS = 2
SEVERAL_COMPONENTS = 8
#: A flat column's excess kurtosis is under this by so many standard errors.
FLAT = -0.4
ERRORS = 1.5
#: The rows that are searched, and the most cells that cover them.
SEARCHED_ROWS = 4096
CELLS = 64
#: Passes that the groups get before and after their prior is adapted.
PASSES = (1, 1)


def or_finer(
    start: Posterior,
    subsample: Rows,
    prior: Family,
    settings: Settings,
    generator: Generator | None,
) -> Posterior:
    """The ``start``, or groups from a subspace where they are better, from the first ``prior``."""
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
        spaces, weights, settings.partition, most, CELLS, draws.fork(generator)
    )
    near = ragged.means(x, weights, labels, CELLS)
    statistics = label_statistics(Rows.of(x, weights), labels, CELLS, prior, near)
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
    n_rows = weights.sum(1, keepdim=True)
    each_row = (weights / n_rows)[:, None]
    limit = torch.rsub(n_rows.rsqrt(), FLAT, alpha=ERRORS * 24**0.5)
    # Rounded values count as if they were spread out again, which adds no excess.
    second = each_row @ ratios
    excess = torch.addcmul(each_row @ ratios.square(), second, second, value=-3)
    return is_few | (is_several & (excess[:, 0] < limit).any(1))


def _features(subsample: Rows, prior: Family) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Some completed rows, their weights and centred features, and the rounding (S, F) of those."""
    x, weights = subsample.sample(SEARCHED_ROWS).load()
    x = seeding.with_medians_for_missing(x) if subsample.missing else x
    z, rounding = seeding.centred_features(prior, x, weights)
    return x, weights, z, rounding[:, 0].double()
