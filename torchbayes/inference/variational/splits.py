"""Trial splits: every component is cut in two at once, each on its own rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops.assign import label_statistics
from torchbayes.backend.ops.conjugate import log_marginal
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.variational import cuts, merges
from torchbayes.inference.variational.cluster_rows import ClusterRows
from torchbayes.inference.variational.elbo import (
    Posterior,
    Settings,
    passes,
    unscored,
)

#: Passes that every cut gets, and those that a cluster's best cut gets after them.
TRIAL_PASSES = 1
WINNER_PASSES = 3
#: A trial's gain is extrapolated if the cluster has this many times the rows of its sample.
PARTIAL_RATIO = 1.5
#: The nats that picking the best of many cuts gains by chance. Each parameter gains about one more.
CHOICE_OPTIMISM = 4
#: Past this many parameters a component is so costly that only the two-means cut gets a trial.
ONE_CUT_PARAMETERS = 5000


def trial_splits(
    state: Posterior, clusters: ClusterRows, settings: Settings
) -> tuple[Summary, Tensor]:
    """Each component's best two halves (S, K, 2), and their estimated gain in the ELBO (S, K)."""
    member, slot = clusters.member, clusters.slot
    prior = state.prior[member]
    count = state.statistics.count[member, slot]
    sides = clusters.cuts.sides(clusters.z)
    if prior.n_parameters() > ONE_CUT_PARAMETERS:
        sides = sides[:, cuts.TWO_MEANS, None]

    rows = Rows.of(clusters.x, clusters.weights)
    whole, split = _try_cuts(prior, rows, sides, settings)
    gain = split.elbo - _hard_elbo(prior, whole, settings)
    ratio = count / whole.count[:, 0].clamp(min=TINY)
    is_partial = ratio > PARTIAL_RATIO
    if is_partial.any():
        extrapolated = _gain_on_all_rows(prior, split, whole, ratio, settings)
        gain = torch.where(is_partial, torch.maximum(gain, extrapolated), gain)
    halves = split.statistics.scaled(ratio[:, None])

    # A half must hold more than pruning would drop.
    least_rows = (merges.LIGHT_SHARE * count).clamp(max=0.5)
    gain = gain.masked_fill(halves.count.amin(-1) < least_rows, -torch.inf)
    shape = state.statistics.count.shape
    everywhere = prior.empty((*shape, 2)).put((member, slot), halves)
    return everywhere, gain.new_full(shape, -torch.inf).index_put((member, slot), gain)


def _try_cuts(
    prior: Family,
    rows: Rows,
    sides: Tensor,
    settings: Settings,
) -> tuple[Summary, Posterior]:
    """The statistics (C, 1) of each cluster's rows, and the best split from its cuts (C, J, M)."""
    n_clusters, n_cuts, _ = sides.shape
    clusters = torch.arange(n_clusters, device=sides.device)
    trials = clusters.repeat_interleave(n_cuts)
    near = rows.whole()[0][trials, :1]
    halves = label_statistics(rows.select(trials), sides.flatten(0, 1), 2, prior, near)
    sample = halves[::n_cuts, :1].merge(halves[::n_cuts, 1:])

    fixed_prior = settings.replace(learn=False)
    start = unscored(prior[trials], halves)
    split = passes(start, rows.select(trials), fixed_prior, TRIAL_PASSES)
    best = split.elbo.view(-1, n_cuts).argmax(-1) + n_cuts * clusters
    return sample, passes(split[best], rows, fixed_prior, WINNER_PASSES)


def _hard_elbo(prior: Family, statistics: Summary, settings: Settings) -> Tensor:
    """The ELBO (C,) without the entropy, which hard labels do not have."""
    return log_marginal(prior, statistics).sum(-1) + settings.partition.elbo_term(statistics.count)


def _gain_on_all_rows(
    prior: Family, split: Posterior, whole: Summary, ratio: Tensor, settings: Settings
) -> Tensor:
    """A split's gain (C,) on ``ratio`` times its sample's rows, less the sample's optimism."""
    entropy = split.elbo - _hard_elbo(prior, split.statistics, settings)
    halves = split.statistics.scaled(ratio[:, None])
    gain = log_marginal(prior, halves).sum(-1) + ratio * entropy
    gain = gain - log_marginal(prior, whole.scaled(ratio[:, None]))[:, 0]
    gain = gain - settings.partition.merge_gain(*halves.count.unbind(1))
    optimism = (ratio - 1) * (CHOICE_OPTIMISM + prior.n_parameters())
    return gain - optimism


def with_splits(state: Posterior, halves: Summary, chosen: Tensor, count: Tensor) -> Posterior:
    """Put each chosen component's first half in its slot and the second in a free one."""
    member, slot = chosen.nonzero(as_tuple=True)
    if len(member) == 0:
        return state
    width = max(int(((count > 0) * 1 + chosen).sum(-1).max()), count.shape[1])
    state = state.widened(width)
    used = torch.nn.functional.pad(count, (0, width - count.shape[1])) > 0
    free = used.int().argsort(dim=-1, stable=True)[member, chosen.cumsum(-1)[member, slot] - 1]
    pair = halves[member, slot]
    return state.replace(
        statistics=state.statistics.put((member, slot), pair[:, 0]).put((member, free), pair[:, 1])
    )
