"""Trial splits: each cluster's rows become a small data set, and all are split at once."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import TINY
from torchbayes.families import Statistics
from torchbayes.inference import cuts, sticks
from torchbayes.inference.assign import assign, label_statistics
from torchbayes.inference.rows import Rows
from torchbayes.inference.variational import Clustering, Settings, expectations, passes, unscored

#: Rows of one cluster that a trial uses, unless there are many features.
TRIAL_ROWS = 1024
#: Past this many features a trial with full covariances is so costly that only one cut gets it.
ONE_CUT_FEATURES = 100
#: Empirical Bayes steps that bring a prior near the scale of many new pieces.
ADAPTATIONS = 3


def trial_splits(
    state: Clustering, pool: Rows, settings: Settings, generator: Generator | None
) -> tuple[Statistics, Tensor]:
    """Each component's best two halves (S, K, 2), and their estimated gain in the bound (S, K).

    The first half inherits the component's frozen statistics.
    """
    shape, diagonal = state.statistics.count.shape, state.prior.diagonal
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    prior, count = state.prior[member], state.statistics.count[member, slot]
    frozen = None if state.frozen is None else state.frozen[member, slot][:, None]
    local, rows = settings.replace(learn=False), Rows.of(x, weights)

    centres = state.statistics.mean[member, slot][:, None]
    whole = label_statistics(rows, torch.zeros_like(weights), centres, diagonal)
    held = whole.count[:, 0]
    z, rounding, inverse = _standardised(state, member, x, whole.mean)
    found = cuts.proposed(z, weights, rounding, generator)
    sides = found.sides(z)
    if frozen is not None:  # the side of the frozen rows stays
        anchor = ((frozen.mean - whole.mean) * inverse).to(z.dtype)
        sides = sides ^ (found.sides(anchor) & (frozen.count[..., None] > 0))
    if not diagonal and x.shape[-1] > ONE_CUT_FEATURES:
        sides = sides[:, 2:3]
    tried, clusters = sides.shape[1], torch.arange(len(x), device=x.device)
    trials = clusters.repeat_interleave(tried)
    halves = label_statistics(
        rows.select(trials), sides.flatten(0, 1), whole[trials].mean.expand(-1, 2, -1), diagonal
    )
    if frozen is not None:
        whole, frozen = frozen.merge(whole), frozen.widened(2)[trials]
        halves = frozen.merge(halves)
    split = passes(unscored(prior[trials], halves, frozen), rows.select(trials), local, 2)
    if tried > 1:
        best = split.bound.view(-1, tried).argmax(-1) + tried * clusters
        split = passes(split[best], rows, local, 4)

    gain = (
        split.bound
        - prior.log_marginal(whole)[:, 0]
        - sticks.log_prior(whole.count, settings.alpha)
    )
    halves = split.statistics
    if frozen is None:
        # On all the cluster's rows the fit improves in proportion, less the sample's optimism.
        ratio = count / held.clamp(min=TINY)
        halves, whole = halves.scaled(ratio[:, None]), whole.scaled(ratio[:, None])
        entropy = (
            split.bound
            - prior.log_marginal(split.statistics).sum(-1)
            - sticks.log_prior(split.statistics.count, settings.alpha)
        )
        scaled = (
            prior.log_marginal(halves).sum(-1) - prior.log_marginal(whole)[:, 0] + ratio * entropy
        )
        scaled = scaled - sticks.merge_gain(halves.count[:, 0], halves.count[:, 1], settings.alpha)
        dim = x.shape[-1]
        optimism = (ratio - 1) * (4 + (2 * dim if diagonal else dim * (dim + 3) / 2))
        gain = torch.where(ratio > 1.5, torch.maximum(gain, scaled - optimism), gain)
    gain = gain.masked_fill(halves.count.amin(-1) < 0.5 * (0.02 * count).clamp(max=1), -torch.inf)
    everywhere = Statistics.zeros((*shape, 2), x.shape[-1], diagonal, x).put((member, slot), halves)
    return everywhere, gain.new_full(shape, -torch.inf).index_put((member, slot), gain)


def shattered(
    state: Clustering, pool: Rows, settings: Settings, generator: Generator | None
) -> Clustering:
    """Every component cut at all its clear gaps at once, under a prior adapted to the pieces.

    This escapes where no single split pays, as with three clusters in a row among noise.
    """
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    whole = state.statistics[member, slot][:, None]
    z, rounding, _ = _standardised(state, member, x, whole.mean)
    labels, width = cuts.pieces(z, weights, rounding, generator), 2**cuts.DEPTH
    parts = label_statistics(
        Rows.of(x, weights), labels, whole.mean.expand(-1, width, -1), whole.diagonal
    )
    parts = parts.scaled(whole.count / parts.count.sum(-1, keepdim=True))
    blank = Statistics.zeros((*state.statistics.count.shape, width), x.shape[-1], whole.diagonal, x)
    statistics = blank.put((member, slot), parts).map(lambda value: value.flatten(1, 2))
    prior, statistics = state.prior, statistics.compact()[:, : settings.max_clusters]
    for _ in range(ADAPTATIONS * settings.learn):
        prior = prior.adapted(statistics)
    return unscored(prior, statistics)


def tiled(
    state: Clustering, pool: Rows, settings: Settings, generator: Generator | None
) -> Clustering:
    x, weights = pool.sample(4096).load()
    width = max(min(64, x.shape[1] // (8 * x.shape[2]), settings.max_clusters - 1), 1)
    from torchbayes.inference.starts import _seeded

    x = torch.where(x.isnan(), state.prior.mean.to(x.dtype), x)
    z = (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True).clamp(min=1e-30)
    labels, seeds = _seeded(z.double(), weights, width, 2, generator)
    rows = Rows.of(x, weights)
    statistics = label_statistics(
        rows, labels, x.double().take_along_dim(seeds[..., None], 1), state.prior.diagonal
    )
    prior = state.prior
    for _ in range(2 * ADAPTATIONS * settings.learn):
        prior = prior.adapted(statistics)
    found = unscored(prior, statistics)
    for _ in range(2):
        found = passes(found, rows, settings, 2)
    ratio = state.statistics.count.sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)
    return unscored(found.prior, found.statistics.scaled(ratio))


def _cluster_rows(
    state: Clustering, pool: Rows, settings: Settings, generator: Generator | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Padded rows (C, M, D) and weights (C, M) drawn for C clusters, and their member and slot."""
    members, width = state.statistics.count.shape
    keys = draws.new_keys(1, generator, pool.device).expand(members)
    components, log_weights = expectations(state, settings.alpha)
    drawn = assign(
        pool, components, log_weights, state.prior.diagonal, keys=keys, generator=generator
    )
    assert drawn.labels is not None
    x, weights = pool.load()
    x = x if drawn.completed is None else drawn.completed
    labels = drawn.labels.long().masked_fill(drawn.labels < 0, width)
    sizes = labels.new_zeros(members, width + 1).scatter_add(1, labels, torch.ones_like(labels))
    member, slot = sizes[:, :width].nonzero(as_tuple=True)
    size, first = sizes[member, slot, None], (sizes.cumsum(1) - sizes)[member, slot, None]
    length = min(
        int(size.max()), TRIAL_ROWS if state.prior.diagonal else max(TRIAL_ROWS, 32 * x.shape[-1])
    )
    places = torch.arange(length, device=x.device)
    strided = (places * size.clamp(min=length) // length).minimum(size - 1)
    member_rows = (
        member[:, None],
        labels.argsort(dim=1, stable=True)[member[:, None], first + strided],
    )
    return x[member_rows], (weights[member_rows] * (places < size)).to(x.dtype), member, slot


def _standardised(
    state: Clustering, member: Tensor, x: Tensor, mean: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Rows about ``mean`` in units of the pooled spread, their rounding, and the reciprocal unit."""
    held = state.statistics
    scatter = held.scatter if held.diagonal else held.scatter.diagonal(0, -2, -1)
    variance = (scatter.sum(1) / held.count.sum(-1, keepdim=True))[member, None]
    rounding = vars(state.prior[member]).get("rounding", torch.zeros_like(mean))
    inverse = torch.where(variance + rounding > 0, (variance + rounding).rsqrt(), 0.0)
    z = (x - mean.to(x.dtype)) * inverse.to(x.dtype)
    return z, (rounding * inverse.square()).to(x.dtype), inverse
