"""Grouping cells that hold their family's whole statistics, by the exact evidence.

Every node of a tree has its evidence, so one pass up the tree finds the best of all its cuts
(Heller and Ghahramani, 2005). The prior is learned, and a narrow one favours fine cuts as a wide
one does coarse ones. So both are tried, and the cuts are compared under their own priors.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops import scoring
from torchbayes.core import draws, linalg
from torchbayes.core.records import R, concatenate
from torchbayes.core.special import TINY
from torchbayes.families import Family, Statistics, Summary
from torchbayes.inference.stream.cells import STRAY, Cells, grouped
from torchbayes.inference.stream.trees import Array, Live, Tree
from torchbayes.inference.variational.elbo import Settings, adapted_start

#: A tree has so many splits, and two more for each present cluster.
SPLITS = 32
#: The fine cut has about so many rows in a part, and one more for each feature.
FINE_ROWS = 12
#: Rounds in which each cell moves to the cluster that explains its mean best.
ROUNDS = 2
#: Pairs of points that stand in for a cell's rows.
DRAWS = 2
#: The share of the labels' cost that a cut may be spared. With more, a normal would be sliced.
OVERLAP = 0.25
#: The nats that each cluster more or less must gain in a stream that forgets, unless they double.
#: A network that is trained towards the mixture makes any small step come true.
CHANGE_PRICE = 40.0


def regroup(
    prior: Family,
    cells: Cells,
    streams: Sequence[Live],
    copies: Tensor,
    settings: Settings,
    price: float,
) -> tuple[Family, list[Array], list[bool]]:
    """The prior (S, 1), each stream's labels, and whether it wants more clusters than it may have.

    A row is taken to be repeated ``copies`` (S, 1) times, and a change costs a ``price`` in nats.
    """
    assert cells.statistics is not None
    sets, most = len(streams), settings.max_clusters
    statistics = cells.statistics.scaled(1 / copies)
    by_stream = [one.trees(SPLITS + 2 * len(np.unique(one.labels))) for one in streams]
    n_kinds = len(by_stream[0])
    trees = [own[kind] for kind in range(n_kinds) for own in by_stream]

    def uploaded(each: Sequence[Array]) -> tuple[Summary, Tensor]:
        pairs = zip(list(streams) * (len(each) // sets), each, strict=True)
        labels = np.stack([one.spread_out(own, cells.size) for one, own in pairs])
        return _repeated(statistics, len(each) // sets), _tensor(labels, copies)

    present = [one.without_small(one.labels, most) for one in streams]
    priors = prior
    if settings.learn:
        fine = [
            _fine_cut(*pair, prior.mean.shape[-1])
            for pair in zip(streams, trees[sets : 2 * sets], strict=True)
        ]
        parts = grouped(*uploaded(present + fine), _width(present + fine))
        priors = adapted_start(_repeated(prior, 2), parts, settings).prior
    n_priors = len(priors.mean) // sets
    gains = _gains(priors, statistics, streams, trees, settings)
    cuts = []
    for place, own in enumerate(gains):
        stream, tree = streams[place % sets], trees[place % len(trees)]
        if price and place < len(trees):
            own = own - price * _is_new(stream, tree, len(own))
        cuts.append(stream.cut(tree, own, most))

    hinted = [
        one.without_small(one.labels if one.hint is None else one.hint, most) for one in streams
    ]
    each = present + [labels for labels, _, _ in cuts] + hinted
    owners = [*range(sets), *_owners(sets, n_priors, n_kinds), *range(len(priors.mean))[-sets:]]
    priors, labels, evidence = _settled(priors[owners], *uploaded(each), _width(each), settings)
    found = torch.cat([labels.double(), evidence[:, None].nan_to_num(-torch.inf)], 1).cpu().numpy()
    sizes = np.array([labels.max() + 1 for labels in each]).reshape(-1, sets)
    changes = abs(sizes - sizes[0]) * (sizes < 2 * sizes[0])
    best = (found[:, -1].reshape(-1, sets) - price * changes).argmax(0) * sets + np.arange(sets)
    # In that evidence each group pays for a shape in all directions. So against a single cluster,
    # the gain in a subspace counts too.
    if settings.learn and streams[0].hint is not None:
        best = np.where(sizes.ravel()[best] == 1, len(found) - sets + np.arange(sets), best)
    chosen = [
        found[place, one.places].astype(int) for place, one in zip(best, streams, strict=True)
    ]
    is_crowded = [all(cut[2] for cut in cuts[one::sets]) for one in range(sets)]
    return priors[best.tolist()], chosen, is_crowded


def adapted_to(
    prior: Family, cells: Cells, streams: Sequence[Live], chosen: Sequence[Array]
) -> Family:
    """The prior that suits each stream's ``chosen`` labels."""
    assert cells.statistics is not None
    labels = [one.spread_out(own, cells.size) for one, own in zip(streams, chosen, strict=True)]
    return prior.adapted(
        grouped(cells.statistics, _tensor(np.stack(labels), cells.count), max(_width(chosen), 1))
    )


def _gains(
    priors: Family,
    statistics: Summary,
    streams: Sequence[Live],
    trees: Sequence[Tree],
    settings: Settings,
) -> Array:
    """What each split adds to the evidence (priors * trees, M)."""
    sets, size = statistics.count.shape
    n_splits = max(max(len(tree.parents) for tree in trees), 1)
    leaves = [tree.labels(np.ones(len(tree.members), bool)) for tree in trees]
    spread = [streams[place % sets].spread_out(own, size) for place, own in enumerate(leaves)]
    like = statistics.count
    parts = grouped(
        _repeated(statistics, len(trees) // sets), _tensor(np.stack(spread), like), n_splits + 1
    )
    pairs = [
        np.stack(tree.members[:, np.unique(own, return_index=True)[1]].nonzero())
        for tree, own in zip(trees, leaves, strict=True)
    ]
    in_node, leaf = _tensor(_padded(pairs, STRAY), like).unbind(1)
    nodes = grouped(parts.take(leaf), in_node, 2 * n_splits + 1)

    n_priors = len(priors.mean) // sets
    owners = _owners(sets, n_priors, len(trees) // sets)
    nodes = _repeated(nodes, n_priors)
    each = priors[owners].log_marginal(nodes) - settings.penalty(nodes.count)
    parents = _tensor(_padded([tree.parents for tree in trees] * n_priors, 0, n_splits), like)
    joining = settings.partition.merge_gain(nodes.count[:, 1::2], nodes.count[:, 2::2])
    gains = each[:, 1::2] + each[:, 2::2] - each.gather(1, parents) - joining
    if n_priors > 1:  # the narrow prior's cuts may overlap, and are spared some of the labels' cost
        gains[len(trees) :] += OVERLAP * joining[len(trees) :]
    return gains.nan_to_num(-1e30).cpu().numpy()


def _settled(
    priors: Family, cells: Summary, labels: Tensor, width: int, settings: Settings
) -> tuple[Family, Tensor, Tensor]:
    """The priors and labels after cells have moved, and the log evidence of those.

    A stray cell counts as a cluster of its own, so that all partitions explain the same rows.
    """
    for _ in range(ROUNDS):
        clusters = grouped(cells, labels, width)
        priors = priors.adapted(clusters) if settings.learn else priors
        if isinstance(cells, Statistics):
            expected = priors.posterior(clusters).expected()
            scores = expected.scores(cells.mean, clusters.count.log(), False)
        else:  # counts have no mean row, so each cell's evidence beside the cluster's rows decides
            scores = _joining_gains(priors, clusters, cells) + clusters.count.log()[..., None]
        labels = labels.where(labels == STRAY, scores.argmax(1))
        for _ in range(0 if isinstance(cells, Statistics) else ROUNDS):
            labels = _paired_off(priors, grouped(cells, labels, width), labels, settings)
    is_stray = (labels == STRAY) & (cells.count > 0)
    apart = torch.where(is_stray, width - 1 + is_stray.cumsum(1), labels)
    n_parts = width + int(is_stray.sum(1).max())
    parts = grouped(cells, apart, n_parts)
    each = priors.log_marginal(parts) - settings.penalty(parts.count)
    evidence = each.sum(1) + settings.partition.log_prob(parts.count)
    if isinstance(cells, Statistics):
        evidence = evidence + _overlap(priors, parts[:, :width], cells, labels)
    return priors, labels, evidence


def _joining_gains(priors: Family, clusters: Summary, parts: Summary) -> Tensor:
    """What each cluster's log marginal gains (S, K, C) from each of the ``parts`` (S, C)."""
    width, size = clusters.count.shape[1], parts.count.shape[1]
    joined = [priors.log_marginal(parts.merge(clusters[:, [k] * size])) for k in range(width)]
    return torch.stack(joined, 1) - priors.log_marginal(clusters)[..., None]


def _paired_off(priors: Family, clusters: Summary, labels: Tensor, settings: Settings) -> Tensor:
    """The labels after clusters that gain most from each other have merged.

    A tree over categories parts rows by their rare levels first, so no cut of it need be right.
    """
    count = clusters.count
    slots = torch.arange(count.shape[1], device=count.device)
    gains = _joining_gains(priors, clusters, clusters) - priors.log_marginal(clusters)[:, None]
    gains = gains + settings.partition.merge_gain(
        count.repeat_interleave(len(slots), 1), count.repeat(1, len(slots))
    ).view_as(gains)
    is_pair = linalg.outer(count > 0) & (slots[:, None] != slots)
    gain, partner = gains.where(is_pair, -torch.inf).max(2)
    is_joining = (gain > 0) & (partner.gather(1, partner) == slots) & (partner < slots)
    return labels.where(
        labels == STRAY, partner.where(is_joining, slots).gather(1, labels.clamp(min=0))
    )


def _overlap(priors: Family, clusters: Summary, cells: Statistics, labels: Tensor) -> Tensor:
    """What the rows' log likelihood (S,) gains when each may come from any cluster.

    Without it, clusters that overlap would pay in full for labels that nobody has seen. Points
    drawn about each cell's mean stand in for its rows.
    """
    generator = draws.new_generator(0, 0, labels.device)
    covariance = cells.scatter / cells.count.clamp(min=TINY).view(
        *labels.shape, *[1] * (cells.scatter.ndim - 2)
    )
    noise = draws.normal(cells.mean[0, :, None].expand(-1, DRAWS, -1), generator)
    if cells.diagonal:
        steps = noise * covariance.sqrt()[:, :, None]
    else:
        ridged = covariance + torch.diag_embed(1e-9 * linalg.diagonal(covariance) + TINY)
        steps = noise @ torch.linalg.cholesky_ex(ridged).L.nan_to_num(0.0).mT
    points = cells.mean[:, :, None] + torch.cat([steps, -steps], 2)
    expected = priors.posterior(clusters).expected()
    scores = scoring.all_scores(points.flatten(1, 2), expected, clusters.count.log(), False)
    scores = scores.unflatten(2, (-1, 2 * DRAWS))
    own = scores.take_along_dim(labels.clamp(min=0)[:, None, :, None], 1)[:, 0]
    gains = (scores.logsumexp(1) - own).mean(2).where((labels != STRAY) & (cells.count > 0), 0.0)
    return (gains * cells.count).sum(1)


def _owners(sets: int, n_priors: int, n_kinds: int) -> list[int]:
    """The place among the priors of each stream's tree of each kind, under each prior in turn."""
    return [
        prior * sets + one
        for prior in range(n_priors)
        for _ in range(n_kinds)
        for one in range(sets)
    ]


def _is_new(stream: Live, tree: Tree, n_splits: int) -> Array:
    """Whether (M,) each split parts cells of one present cluster from one another."""
    masses = tree.members @ (
        (stream.labels[:, None] == np.arange(stream.labels.max() + 1)) * stream.count[:, None]
    )
    if not masses.shape[1]:
        return np.zeros(n_splits)
    owners = masses.argmax(1)
    return _padded([(owners[1::2] == owners[2::2]).astype(int)], 0, n_splits)[0]


def _fine_cut(stream: Live, tree: Tree, dim: int) -> Array:
    n_splits = int(stream.count.sum()) // (FINE_ROWS + dim)
    labels = tree.labels(np.arange(len(tree.members)) <= 2 * n_splits)
    return stream.without_small(labels, len(labels))


def _width(each: Sequence[Array]) -> int:
    return max(int(labels.max()) for labels in each) + 1


def _padded(arrays: Sequence[Array], fill: int, length: int = 0) -> Array:
    length = max(length, *(one.shape[-1] for one in arrays))
    result = np.full((len(arrays), *arrays[0].shape[:-1], length), fill)
    for row, one in zip(result, arrays, strict=True):
        row[..., : one.shape[-1]] = one
    return result


def _repeated(record: R, times: int) -> R:
    return concatenate([record] * times)


def _tensor(values: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(like.device)
