"""Trial splits: each cluster's rows become a small data set, and all are split at once."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.launch_wishart import log_marginal
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.assign import assign, label_statistics
from torchbayes.inference.variational import cuts, elbo, merges, tiling
from torchbayes.inference.variational.elbo import (
    Posterior,
    Settings,
    expectations,
    passes,
    unscored,
)

#: Rows of one cluster that a trial uses, unless there are many features.
TRIAL_ROWS = 1024
#: Past this many parameters a component is so costly that only the two-means cut gets a trial.
ONE_CUT_PARAMETERS = 5000
#: A tiling has up to this many tiles, on this many rows, with so many rows a tile for each feature.
TILES, TILING_ROWS, TILE_ROWS = 64, 4096, 8
#: Rounds of two passes in which tiles take their shapes, before they are judged.
TILING_ROUNDS = 4
#: A background starts with this share of the rows, and replaces components below that share.
NOISE, SPECK = 0.05, 0.01


def trial_splits(
    state: Posterior,
    pool: Rows,
    settings: Settings,
    generator: Generator | None,
    forced: bool = False,
) -> tuple[Summary, Tensor]:
    """Each component's best two halves (S, K, 2), and their estimated gain in the ELBO (S, K).

    The first half inherits the component's frozen statistics. Passes may empty a half, so
    ``forced`` splits are the two-means cuts as they are.
    """
    shape, partition = state.statistics.count.shape, settings.partition
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    prior, count = state.prior[member], state.statistics.count[member, slot]
    frozen = None if state.frozen is None else state.frozen[member, slot][:, None]
    local, rows = settings.replace(learn=False), Rows.of(x, weights)
    z, rounding = tiling.centred_features(prior, x, weights)
    sides = cuts.proposed(z, weights, rounding, generator).sides(z)
    if forced or prior.n_parameters() > ONE_CUT_PARAMETERS:
        sides = sides[:, 2:3]
    tried, clusters = sides.shape[1], torch.arange(len(x), device=x.device)
    trials = clusters.repeat_interleave(tried)
    halves = label_statistics(rows.select(trials), sides.flatten(0, 1), 2, prior, x[trials, :1])
    whole = halves[::tried, :1].merge(halves[::tried, 1:])
    held = whole.count[:, 0]
    if frozen is not None:
        whole, frozen = frozen.merge(whole), frozen.widened(2)[trials]
        halves = _with_frozen(prior[trials], halves, frozen)
    split = passes(unscored(prior[trials], halves, frozen), rows.select(trials), local, 2)
    if forced:  # each gain is that of the hard cut
        evidence = log_marginal(prior, halves).sum(-1) + partition.elbo_term(halves.count)
        split = split.replace(elbo=evidence)
    elif tried > 1:
        best = split.elbo.view(-1, tried).argmax(-1) + tried * clusters
        split = passes(split[best], rows, local, 4)
    gain = split.elbo - log_marginal(prior, whole)[:, 0] - partition.elbo_term(whole.count)
    halves = halves if forced else split.statistics
    ratio = count / held.clamp(min=TINY)
    if frozen is None and (ratio > 1.5).any():
        # On all the cluster's rows the fit improves in proportion, less the sample's optimism.
        entropy = (
            split.elbo - log_marginal(prior, halves).sum(-1) - partition.elbo_term(halves.count)
        )
        scaled = log_marginal(prior, halves.scaled(ratio[:, None])).sum(-1) + ratio * entropy
        scaled = scaled - log_marginal(prior, whole.scaled(ratio[:, None]))[:, 0]
        scaled = scaled - partition.merge_gain(*(halves.count * ratio[:, None]).unbind(1))
        optimism = (ratio - 1) * (4 + prior.n_parameters())
        gain = torch.where(ratio > 1.5, torch.maximum(gain, scaled - optimism), gain)
    halves = halves if frozen is not None else halves.scaled(ratio[:, None])
    least = 0.75 if forced else 0.5 * (0.02 * count).clamp(max=1)
    gain = gain.masked_fill(halves.count.amin(-1) < least, -torch.inf)
    everywhere = prior.empty((*shape, 2)).put((member, slot), halves)
    return everywhere, gain.new_full(shape, -torch.inf).index_put((member, slot), gain)


def _with_frozen(prior: Family, halves: Summary, frozen: Summary) -> Summary:
    """Halves (C, 2) with the frozen rows in the first, which is the half that suits them better."""
    kept, swapped = frozen.merge(halves), frozen.merge(halves.map(lambda value: value.flip(1)))
    better = log_marginal(prior, kept).sum(-1) >= log_marginal(prior, swapped).sum(-1)
    return kept.where(better, swapped)


def shattered(
    state: Posterior, pool: Rows, settings: Settings, generator: Generator | None
) -> Posterior:
    """Every component cut at all its clear gaps at once, under a prior adapted to the pieces.

    This escapes where no single split pays, as with three clusters in a row among noise.
    """
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    z, rounding = tiling.centred_features(state.prior[member], x, weights)
    labels, width = cuts.pieces(z, weights, rounding, generator), 2**cuts.DEPTH
    parts = label_statistics(Rows.of(x, weights), labels, width, state.prior, x[:, :1])
    parts = elbo.rescaled(parts, state.statistics.count[member, slot])
    blank = state.prior.empty((*state.statistics.count.shape, width))
    statistics = blank.put((member, slot), parts).map(lambda value: value.flatten(1, 2))
    statistics = statistics.compact()[:, : settings.max_clusters]
    n_clusters = merges.pruned(state.statistics).compact().count.shape[1]
    if statistics.count.shape[1] <= n_clusters + 1 and len(blank.count) == 1:
        return unscored(state.prior, statistics)  # a single split is tried anyway
    return elbo.adapted_start(state.prior, statistics, settings)


def tiled(state: Posterior, pool: Rows, settings: Settings) -> Posterior:
    """A fresh start from many small components, or ``state`` if that is about as fine already.

    This escapes where clusters are thin and wound together, as spirals are.
    """
    sample = pool.sample(TILING_ROWS)
    width = min(TILES, sample.size // (TILE_ROWS * pool.shape[-1]), settings.max_clusters - 1)
    if width < 2 * int((state.statistics.count > 0).sum(-1).min()):
        return state
    found = elbo.adapted_start(state.prior, tiling.tiles(state.prior, sample, width, 4), settings)
    found = passes(found, sample, settings, *[2] * TILING_ROUNDS)
    return unscored(found.prior, elbo.rescaled(found.statistics, state.statistics.count.sum(-1)))


def swept(state: Posterior, pool: Rows, settings: Settings) -> Posterior:
    """One faint component over all the rows, in place of the smallest ones.

    This escapes where scattered noise has stretched the clusters, or is held a few rows at a time.
    """
    (x, weights), count = pool.sample(TILING_ROWS).load(), state.statistics.count
    total = count.sum(-1)
    whole = state.prior.summarise(
        tiling.filled(x) if pool.missing else x, weights[:, None].to(x.dtype)
    )
    kept = state.statistics.scaled(count > SPECK * total[:, None])
    statistics = concatenate([kept, elbo.rescaled(whole, NOISE * total)], 1)
    return unscored(state.prior, statistics.compact()[:, : settings.max_clusters])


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


def _cluster_rows(
    state: Posterior, pool: Rows, settings: Settings, generator: Generator | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Padded rows (C, M, D) and weights (C, M) drawn for C clusters, and their member and slot."""
    members, width = state.statistics.count.shape
    keys = draws.new_keys(1, generator, pool.device).expand(members)
    components, log_weights = expectations(state, settings)
    drawn = assign(pool, components, log_weights, state.prior, keys=keys, generator=generator)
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
    weights = weights[member_rows] * (places < size)
    if state.frozen is None:
        # A sample of light rows, such as copies, would be too little evidence for any split.
        evidence = torch.minimum(state.statistics.count[member, slot, None], size.clamp(max=length))
        weights = weights * (evidence / weights.sum(-1, keepdim=True).clamp(min=TINY)).clamp(min=1)
    return x[member_rows], weights.to(x.dtype), member, slot
