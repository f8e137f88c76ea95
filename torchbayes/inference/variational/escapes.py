"""Moves that change many components at once, for where no single move pays."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assign import label_statistics
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Statistics
from torchbayes.inference.variational import cuts, elbo, gaps, seeding
from torchbayes.inference.variational.candidates import Candidates
from torchbayes.inference.variational.cluster_rows import ClusterRows
from torchbayes.inference.variational.elbo import Posterior, Settings, unscored
from torchbayes.inference.variational.merges import count_clusters

#: Up to this many components are cut at all their gaps. Where there are more, the prior is narrow
#: enough for single splits to pay.
MOST_SHATTERED = 8
#: Levels of repeated cuts.
DEPTH = 3
#: The nats that each must gain.
CLEAR_GAIN = 5.0
#: The rows that a background is made from.
BACKGROUND_ROWS = 4096
#: A background starts with this share of the rows,
NOISE = 0.05
#: and replaces the components that have under this share.
SPECK = 0.01


def shatter(
    state: Posterior,
    clusters: ClusterRows,
    is_wanted: Tensor,
    settings: Settings,
    generator: Generator | None,
) -> list[Candidates]:
    """Every component cut into many pieces at once, under a prior adapted to the pieces.

    This finds clusters in a row among noise: a few by repeated cuts, and many by the empty gaps
    between them. It is for the members (S,) that want it.
    """
    is_wanted = is_wanted & (count_clusters(state) <= MOST_SHATTERED)
    is_open = is_wanted[clusters.member]
    labelings = _cut_repeatedly(clusters, is_open, generator), _cut_at_gaps(clusters, is_open)
    return [
        offer
        for labels in labelings
        if labels is not None
        for offer in _from_pieces(state, clusters, labels, is_wanted, settings)
    ]


def _from_pieces(
    state: Posterior, clusters: ClusterRows, labels: Tensor, is_wanted: Tensor, settings: Settings
) -> list[Candidates]:
    """A candidate for each member to which these pieces (C, M) add two components or more."""
    count = state.statistics.count
    n_clusters = count_clusters(state)
    width = int(labels.max()) + 1
    rows = Rows.of(clusters.x, clusters.weights)
    parts = label_statistics(rows, labels, width, state.prior, clusters.x[:, :1])
    places = clusters.member, clusters.slot
    parts = state.prior.empty((*count.shape, width)).put(places, elbo.rescale(parts, count[places]))
    pieces = parts.map(lambda value: value.flatten(1, 2))
    births = (pieces.count > 0).sum(-1) - n_clusters
    sources = (is_wanted & (births > 1)).nonzero()[:, 0]  # a single split is tried anyway
    if not len(sources):
        return []
    pieces = pieces[sources].compact()[:, : settings.max_clusters]
    start = elbo.adapted_start(state.prior[sources], pieces, settings)
    births = births[sources].double()
    return [Candidates(start, sources, births, torch.zeros_like(births))]


def _cut_at_gaps(clusters: ClusterRows, is_open: Tensor) -> Tensor | None:
    """Labels (C, M) from the empty gaps of the open components (C,), or None if none has two.

    They are sought in each column, and along the directions of the component's best cuts.
    """
    opened = is_open.nonzero()[:, 0]
    if not len(opened):
        return None
    z = clusters.z[opened]
    directions = clusters.cuts.directions[opened]
    rounding = clusters.rounding[opened].mT
    found = gaps.pieces(
        torch.cat([z.mT, directions @ z.mT], 1),
        clusters.weights[opened] > 0,
        torch.cat([rounding, directions.square() @ rounding], 1),
    )
    if not (found > 1).any():
        return None
    return torch.zeros_like(clusters.weights, dtype=torch.int64).index_put((opened,), found)


def _cut_repeatedly(
    clusters: ClusterRows, is_open: Tensor, generator: Generator | None
) -> Tensor | None:
    """Labels (C, M) below 2^DEPTH, from cutting the open components (C,) again and again.

    None means that no projection of any has a gap.
    """
    labels = None
    owners = torch.arange(len(clusters.z), device=is_open.device)
    z, weights, proposals = clusters.z, clusters.weights * is_open[:, None], clusters.cuts
    for level in range(DEPTH):
        total = weights.sum(-1)
        if level:
            z = clusters.z[owners]
            z = z - (weights / total.clamp(min=1e-30)[:, None])[:, None] @ z
            proposals = cuts.propose(z, weights, clusters.rounding[owners], generator)
        gain, best = proposals.gains.max(-1)
        # The best of many directions gains by chance, the more so the more features there are.
        clear = (gain * total > CLEAR_GAIN + z.shape[-1] * (best == 0)).nonzero()[:, 0]
        if not len(clear):
            break
        side = proposals.sides(z).take_along_dim(best[:, None, None], 1)[clear, 0]
        owners = owners[clear]
        weights = weights[clear]
        if labels is None:
            labels = torch.zeros_like(clusters.weights, dtype=torch.int64)
        labels.index_add_(0, owners, (side & (weights > 0)).long() << level)
        owners = owners.repeat(2)
        weights = torch.cat([weights * side, weights * ~side])
    return labels


def add_background(
    state: Posterior, subsample: Rows, members: Tensor, settings: Settings
) -> list[Candidates]:
    """For these ``members``, one faint component over all the rows in place of the smallest ones.

    This helps where scattered noise has stretched the clusters, or is held a few rows at a time.
    """
    if type(state.statistics) is not Statistics:
        return []
    state = state[members]
    x, weights = subsample.select(members).sample(BACKGROUND_ROWS).load()
    count = state.statistics.count
    total = count.sum(-1)
    whole = state.prior.summarise(
        seeding.with_medians_for_missing(x) if subsample.missing else x,
        weights[:, None].to(x.dtype),
    )
    kept = state.statistics.scaled(count > SPECK * total[:, None])
    statistics = concatenate([kept, elbo.rescale(whole, NOISE * total)], 1)
    statistics = statistics.largest(settings.max_clusters)
    none = torch.zeros_like(total)
    return [Candidates(unscored(state.prior, statistics), members, none + 1, none)]
