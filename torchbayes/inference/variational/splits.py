"""Trial splits: each cluster's rows become a small data set, and all are split at once."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.assign import assign, label_statistics
from torchbayes.backend.launchers.launch_wishart import log_marginal
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.inference.variational import cuts, elbo, gaps, merges, tiling
from torchbayes.inference.variational.elbo import (
    Posterior,
    Settings,
    expectations,
    passes,
    unscored,
)

#: Rows of one cluster that a trial uses, unless there are many features.
TRIAL_ROWS = 1024
#: Passes that every cut gets, and those that a cluster's best cut gets after them.
TRIAL_PASSES = 2
WINNER_PASSES = 4
#: A trial's gain is extrapolated if the cluster has this many times the rows of its sample.
PARTIAL_RATIO = 1.5
#: The nats that picking the best of many cuts gains by chance. Each parameter gains about one more.
CHOICE_OPTIMISM = 4
#: Past this many parameters a component is so costly that only the two-means cut gets a trial.
ONE_CUT_PARAMETERS = 5000
#: The most tiles in a tiling.
TILES = 64
#: The rows that it is made from.
TILING_ROWS = 4096
#: The rows that a tile needs for each feature.
TILE_ROWS = 8
#: Rounds of two passes in which tiles take their shapes, before they are judged.
TILING_ROUNDS = 4
#: A background starts with this share of the rows,
NOISE = 0.05
#: and replaces the components that have under this share.
SPECK = 0.01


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
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    prior = state.prior[member]
    count = state.statistics.count[member, slot]
    frozen = None if state.frozen is None else state.frozen[member, slot][:, None]
    z, rounding = tiling.centred_features(prior, x, weights)
    sides = cuts.propose(z, weights, rounding, generator).sides(z)
    if forced or prior.n_parameters() > ONE_CUT_PARAMETERS:
        sides = sides[:, cuts.TWO_MEANS, None]

    sample, split = _try_cuts(prior, Rows.of(x, weights), sides, frozen, settings, forced)
    whole = sample if frozen is None else frozen.merge(sample)
    gain = split.elbo - _hard_elbo(prior, whole, settings)
    halves = split.statistics
    if frozen is None:
        ratio = count / sample.count[:, 0].clamp(min=TINY)
        is_partial = ratio > PARTIAL_RATIO
        if is_partial.any():
            extrapolated = _gain_on_all_rows(prior, split, whole, ratio, settings)
            gain = torch.where(is_partial, torch.maximum(gain, extrapolated), gain)
        halves = halves.scaled(ratio[:, None])

    # A half must hold most of a row if it is forced, and otherwise more than pruning would drop.
    least_rows = 0.75 if forced else (merges.LIGHT_SHARE * count).clamp(max=0.5)
    gain = gain.masked_fill(halves.count.amin(-1) < least_rows, -torch.inf)
    shape = state.statistics.count.shape
    everywhere = prior.empty((*shape, 2)).put((member, slot), halves)
    return everywhere, gain.new_full(shape, -torch.inf).index_put((member, slot), gain)


def _try_cuts(
    prior: Family,
    rows: Rows,
    sides: Tensor,
    frozen: Summary | None,
    settings: Settings,
    forced: bool,
) -> tuple[Summary, Posterior]:
    """The statistics (C, 1) of each cluster's rows, and the best split from its cuts (C, J, M)."""
    n_clusters, n_cuts, _ = sides.shape
    clusters = torch.arange(n_clusters, device=sides.device)
    trials = clusters.repeat_interleave(n_cuts)
    near = rows.whole()[0][trials, :1]
    halves = label_statistics(rows.select(trials), sides.flatten(0, 1), 2, prior, near)
    sample = halves[::n_cuts, :1].merge(halves[::n_cuts, 1:])
    if frozen is not None:
        frozen = frozen.widened(2)[trials]
        halves = _with_frozen(prior[trials], halves, frozen)
    if forced:
        return sample, Posterior(prior, halves, _hard_elbo(prior, halves, settings))

    fixed_prior = settings.replace(learn=False)
    start = unscored(prior[trials], halves, frozen)
    split = passes(start, rows.select(trials), fixed_prior, TRIAL_PASSES)
    if n_cuts > 1:
        best = split.elbo.view(-1, n_cuts).argmax(-1) + n_cuts * clusters
        split = passes(split[best], rows, fixed_prior, WINNER_PASSES)
    return sample, split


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


def _with_frozen(prior: Family, halves: Summary, frozen: Summary) -> Summary:
    """Halves (C, 2) with the frozen rows in the first, which is the half that suits them better."""
    kept = frozen.merge(halves)
    swapped = frozen.merge(halves.map(lambda value: value.flip(1)))
    better = log_marginal(prior, kept).sum(-1) >= log_marginal(prior, swapped).sum(-1)
    return kept.where(better, swapped)


def shatter(
    state: Posterior, pool: Rows, settings: Settings, generator: Generator | None
) -> Posterior:
    """Every component cut at all its clear gaps at once, under a prior adapted to the pieces.

    This escapes where no single split pays, as with three clusters in a row among noise.
    """
    x, weights, member, slot = _cluster_rows(state, pool, settings, generator)
    z, rounding = tiling.centred_features(state.prior[member], x, weights)
    labels = gaps.pieces(z, weights, rounding, generator)
    width = 2**gaps.DEPTH
    parts = label_statistics(Rows.of(x, weights), labels, width, state.prior, x[:, :1])
    parts = elbo.rescale(parts, state.statistics.count[member, slot])
    blank = state.prior.empty((*state.statistics.count.shape, width))
    statistics = blank.put((member, slot), parts).map(lambda value: value.flatten(1, 2))
    statistics = statistics.compact()[:, : settings.max_clusters]
    n_clusters = merges.prune(state.statistics).compact().count.shape[1]
    if statistics.count.shape[1] <= n_clusters + 1 and len(blank.count) == 1:
        return unscored(state.prior, statistics)  # a single split is tried anyway
    return elbo.adapted_start(state.prior, statistics, settings)


def tile(state: Posterior, pool: Rows, settings: Settings) -> Posterior:
    """A fresh start from many small components, or ``state`` if that is about as fine already.

    This escapes where clusters are thin and wound together, as spirals are.
    """
    sample = pool.sample(TILING_ROWS)
    width = min(TILES, sample.size // (TILE_ROWS * pool.shape[-1]), settings.max_clusters - 1)
    if width < 2 * int((state.statistics.count > 0).sum(-1).min()):
        return state
    tiles = elbo.adapted_start(state.prior, tiling.tiles(state.prior, sample, width, 4), settings)
    tiles = passes(tiles, sample, settings, *[2] * TILING_ROUNDS)
    return unscored(tiles.prior, elbo.rescale(tiles.statistics, state.statistics.count.sum(-1)))


def add_background(state: Posterior, pool: Rows, settings: Settings) -> Posterior:
    """One faint component over all the rows, in place of the smallest ones.

    This escapes where scattered noise has stretched the clusters, or is held a few rows at a time.
    """
    x, weights = pool.sample(TILING_ROWS).load()
    count = state.statistics.count
    total = count.sum(-1)
    whole = state.prior.summarise(
        tiling.fill_gaps(x) if pool.missing else x, weights[:, None].to(x.dtype)
    )
    kept = state.statistics.scaled(count > SPECK * total[:, None])
    statistics = concatenate([kept, elbo.rescale(whole, NOISE * total)], 1)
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
    size = sizes[member, slot, None]
    first = (sizes.cumsum(1) - sizes)[member, slot, None]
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
