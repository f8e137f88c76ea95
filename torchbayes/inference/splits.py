"""Trial splits: each cluster's rows become a small data set, and all are split at once."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import TINY
from torchbayes.families import Statistics
from torchbayes.inference import sticks
from torchbayes.inference.assign import assign, label_statistics
from torchbayes.inference.rows import Rows
from torchbayes.inference.variational import Clustering, Settings, expectations, passes, unscored

#: Rows of one cluster that a trial uses, unless there are many features.
TRIAL_ROWS = 1024
DIRECTIONS = 6
#: Past this many features a trial with full covariances is so costly that only one cut gets it.
ONE_CUT_FEATURES = 100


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
    pooled = (
        state.statistics.scatter if diagonal else state.statistics.scatter.diagonal(0, -2, -1)
    ).sum(1)
    sides, gaps = _sides(x, weights, whole.mean, pooled[member].sqrt(), frozen, generator)
    if not diagonal and x.shape[-1] > ONE_CUT_FEATURES:
        sides = sides.take_along_dim(gaps.argmax(1)[:, None, None], 1)
    cuts, clusters = sides.shape[1], torch.arange(len(x), device=x.device)
    trials = clusters.repeat_interleave(cuts)
    halves = label_statistics(
        rows.select(trials), sides.flatten(0, 1), whole[trials].mean.expand(-1, 2, -1), diagonal
    )
    if frozen is not None:
        whole, frozen = frozen.merge(whole), frozen.widened(2)[trials]
        halves = frozen.merge(halves)
    split = passes(unscored(prior[trials], halves, frozen), rows.select(trials), local, 2)
    if cuts > 1:
        best = split.bound.view(-1, cuts).argmax(-1) + cuts * clusters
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


def _sides(
    x: Tensor,
    weights: Tensor,
    mean: Tensor,
    unit: Tensor,
    frozen: Statistics | None,
    generator: Generator | None,
) -> tuple[Tensor, Tensor]:
    """First guesses (C, DIRECTIONS, M) of which rows leave, and the scatter that each explains.

    They are cuts through the cluster. One direction is the principal axis, one points at the
    farthest row, and the rest are random. Two-means steps then move each cut to a nearby gap.
    """
    inverse = torch.where(unit > 0, 1 / unit, 0.0)[:, None]
    z = (x - mean.to(x.dtype)) * inverse.to(x.dtype)
    weighted = z * weights[..., None]
    uniforms = draws.uniform(x.new_empty(1, DIRECTIONS), generator).expand(len(x), -1)
    anchors = draws.pick(weights, uniforms)
    anchors[:, 1] = (z.square().sum(-1) * (weights > 0)).argmax(-1)
    directions = z.gather(1, anchors[..., None].expand(-1, -1, z.shape[-1]))
    axis = directions[:, :1]
    for _ in range(4):
        axis = torch.nn.functional.normalize(axis @ z.mT @ weighted, dim=-1)
    directions = torch.cat([axis, directions[:, 1:]], 1)
    cuts = torch.zeros_like(directions[..., :1])
    cuts[:, 1, 0] = directions[:, 1].square().sum(-1) * 0.75
    total, columns = weights.sum(-1)[:, None, None], z.mT.contiguous()
    for _ in range(2):
        sides = (directions @ columns > cuts).to(z.dtype)
        mass, moment = sides @ weights[..., None], sides @ weighted
        inner, outer = moment / mass.clamp(min=1e-20), -moment / (total - mass).clamp(min=1e-20)
        moved = (torch.arange(DIRECTIONS, device=x.device) % 3 != 1)[:, None]
        directions = torch.where(moved, inner - outer, directions)
        cuts = torch.where(
            moved, ((inner - outer) * (inner + outer)).sum(-1, keepdim=True) / 2, cuts
        )
    sides = directions @ columns > cuts
    gaps = (moment * (inner - outer)).sum(-1)
    if frozen is None:
        return sides, gaps
    anchor = ((frozen.mean - mean) * inverse).to(z.dtype)
    return sides ^ ((directions @ anchor.mT > cuts) & (frozen.count[..., None] > 0)), gaps
