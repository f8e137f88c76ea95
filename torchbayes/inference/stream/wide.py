"""Cells of wide rows, which share one scatter: how they are grouped, and their clusters' shapes.

A split of a tree takes one direction u out of the scatter T of all N rows. Under one covariance for
all clusters it gains -N / 2 log(1 - u' T^-1 u), where T is what the earlier splits have left. Those
terms are the pivots of one Cholesky factor.

By that evidence alone, embeddings would be cut without end, since their classes are not normal. So
a split must also gain clearly more than the tree's finer splits do, which are taken for noise.
And it must gain on its node's own variance in that direction, or a long cluster would be sliced.

Groups in a row gain little by any one split, however far apart they are. So where a subspace shows
as many islands as the tree has clusters, those are taken.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops import kmeans, nearest
from torchbayes.core import constants, linalg, ragged
from torchbayes.core.special import TINY
from torchbayes.families import NormalLowRank
from torchbayes.families.gaussian.shrinkage import moderated_variances
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch, gram_root, leading_by_label
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.stream.cells import STRAY, Cells
from torchbayes.inference.stream.trees import Array, Live, Tree
from torchbayes.inference.variational.elbo import Settings
from torchbayes.partitions import PartitionPrior

#: The splits of a tree: at least so many, and so many beyond the most clusters.
SPLITS = 128
FINE_SPLITS = 16
#: A split must gain so many nats for each feature, and so many times what the tree's finer ones do.
#: Six sets of embeddings guided both.
MEAN_PRICE = 0.3
OVERDISPERSION = 1.5
#: The scatter is taken to hold so many more rows for each feature, in which none is correlated.
RIDGE = 2.0
#: Rounds in which cells move between the clusters of the cut.
ROUNDS = 3
#: Along a split, a cluster's cells are taken to be so many times as wide as those of all clusters.
OWN_WIDTH = 1.3
#: The most nats a row that it loses by that measure, so that many clusters, which look like one
#: along any line, are still parted.
MOST_LOSS = 0.05
#: Islands must have this share of the clusters' entropy, as a few groups of near-duplicates and
#: all the other rows have not.
KEPT_ENTROPY = 0.9
#: A cluster keeps the directions that it has learned if it keeps this share of its rows.
LIVES_ON = 0.5


def regroup(
    cells: Cells, streams: Sequence[Live], settings: Settings
) -> tuple[list[Array], list[bool]]:
    """Each stream's labels, and whether it wants more clusters than it may have."""
    chosen, is_crowded = [], []
    for member, stream in enumerate(streams):
        trees = stream.trees(max(SPLITS, settings.max_clusters + FINE_SPLITS))
        gains = _gains(cells[member], stream, trees)
        cuts = [stream.cut(*pair, settings.max_clusters) for pair in zip(trees, gains, strict=True)]
        labels, _, wants_more = max(cuts, key=lambda cut: cut[1])
        labels = stream.moved(labels, ROUNDS)
        if stream.hint is not None:
            labels = _or_islands(labels, stream, stream.hint, settings.max_clusters)
        apart = np.where(stream.is_mass, labels.max() + stream.is_mass.cumsum(), labels)
        chosen.append(
            apart if len(np.unique(apart[apart >= 0])) <= settings.max_clusters else labels
        )
        is_crowded.append(wants_more)
    return chosen, is_crowded


def _or_islands(labels: Array, stream: Live, hint: Array, most: int) -> Array:
    """The islands of the ``hint``, unless the ``labels`` have more clusters or entropy."""
    from scipy.special import entr

    islands = stream.without_small(hint, most)
    shares = stream.count / stream.count.sum()
    ours, theirs = (entr(np.bincount(one + 1, shares)).sum() for one in (labels, islands))
    if islands.max() < max(labels.max(), 1) or theirs < KEPT_ENTROPY * ours:
        return labels
    # In many dimensions, any row or two lie as far out as an island does.
    is_tiny = (islands == STRAY) & (hint != STRAY)
    return np.where(is_tiny, stream.moved(np.where(is_tiny, 0, islands), 1), islands)


def _gains(cells: Cells, stream: Live, trees: Sequence[Tree]) -> list[Array]:
    """What each split of one stream's trees gains, less its price."""
    if len(stream.count) < 2:
        return [np.zeros(0) for _ in trees]
    count, dim = stream.count, cells.points.shape[1]
    n_rows = float(count.sum())
    masses = np.stack([tree.members * count for tree in trees])
    sizes = masses.sum(2, keepdims=True)
    left, right = sizes[:, 1::2], sizes[:, 2::2]
    weights = np.sqrt(left * right / (left + right)) * (
        masses[:, 1::2] / left - masses[:, 2::2] / right
    )

    places, shares, contrasts = (
        torch.from_numpy(one).to(cells.count.device)
        for one in (stream.places, count / n_rows, weights)
    )
    points = cells.points[places] * cells.scales
    points = points - shares @ points
    total = cells.within * linalg.outer(cells.scales[0])
    total = total.addmm_(points.mT * (n_rows * shares), points)
    ridge = min(dim, n_rows) * RIDGE + 1e-3 * n_rows
    linalg.diagonal(total).mul_(1 + 1e-9).add_(ridge)
    root = torch.linalg.cholesky_ex(total).L.float()
    whitened = torch.linalg.solve_triangular(root, points.float().mT, upper=False)
    directions = contrasts.float() @ whitened.mT
    left_over = (1 + 1e-5) * constants.eye(directions.shape[1], total) - directions @ directions.mT
    factors = torch.linalg.cholesky_ex(left_over).L
    pivots = linalg.diagonal(factors).nan_to_num(1.0).clamp(1e-3, 1)
    tables = torch.cat([(directions @ whitened).double(), pivots[..., None]], 2).cpu().numpy()
    projections, shared_gains = tables[..., :-1], -(n_rows + ridge) * np.log(tables[..., -1])

    # Along a split's own direction, the share of its node's scatter that it leaves.
    left, right = left[..., 0], right[..., 0]
    node = masses[:, 1::2] + masses[:, 2::2]
    explained = (weights * projections).sum(2)
    between = (node * projections**2).sum(2) - (node * projections).sum(2) ** 2 / (left + right)
    within = np.maximum(explained - projections**2 @ count, 0) * (left + right) / n_rows
    rest = np.maximum(between - explained**2 + OWN_WIDTH * within, 1e-100)
    # A split among few rows of many features explains this much by chance.
    beyond_chance = np.maximum(explained - dim / (n_rows + ridge), 0)
    unexplained = rest / (rest + beyond_chance**2)
    own_gains = -(left + right) / 2 * np.log(unexplained.clip(1e-6, 1))

    for_labels = left * np.log1p(right / left) + right * np.log1p(left / right)
    typical = np.median(shared_gains[1, shared_gains.shape[1] // 2 :])
    price = MEAN_PRICE * dim + OVERDISPERSION * typical
    own_gains = np.maximum(own_gains - for_labels, -MOST_LOSS * (left + right))
    return list(np.minimum(shared_gains - price - for_labels, own_gains))


def clusters(
    prior: NormalLowRank,
    before: Sketch,
    cells: Cells,
    earlier: Tensor | None,
    width: int,
    learn: bool,
) -> tuple[NormalLowRank, Sketch]:
    """The prior and the statistics (S, width) of newly labelled cells.

    Given the labels (S, C) that they had ``earlier``, the clusters ``before`` hand on directions.
    """
    labels = cells.labels.clamp(min=0)
    count = cells.count * (cells.labels != STRAY)
    means = ragged.means(cells.points, count, labels, width)
    sizes = ragged.sums(count, labels, width)
    deviations = (cells.points - ragged.taken(means, labels)) * count.sqrt()[..., None]
    within = (cells.within + cells.within.mT) / 2
    learned = prior
    if learn:
        # Copies of a row say nothing about how rows vary.
        distinct = ragged.sums(count.where(~cells.are_copies, count.clamp(max=1)), labels, width)
        freedom = (distinct - 1).relu().sum(1)
        centre = (sizes / sizes.sum(1, keepdim=True).clamp(min=TINY))[:, None] @ means
        scatter = within + deviations.mT @ deviations
        learned = _shared(prior, scatter, freedom, centre + cells.origin, deviations)
    whiten = learned.whiten[:, 0]
    centres = learned.whitened(means + cells.origin) * (sizes > 0)[..., None]
    z = _product(deviations, whiten.mT)

    # The scatter within the cells is known in total, and is shared out as it was before whitening.
    left_out = (_product(whiten, within) * whiten).sum((1, 2))[:, None]
    inside = cells.spread * (left_out / cells.spread.sum(1, keepdim=True).clamp(min=TINY))
    traces = ragged.sums((inside + z.square().sum(2)) * (count > 0), labels, width)
    slots = ragged.numbered(labels, width).masked_fill(count == 0, sizes.numel()).flatten()
    factor = leading_by_label(z.flatten(0, 1), slots, sizes.numel(), prior.rank).unflatten(
        0, (-1, width)
    )

    if earlier is not None:
        old = shared.carried_over(before.resized(width), prior, learned)
        stayed = ragged.sums(count * (earlier == cells.labels), labels, width)
        lives_on = stayed > LIVES_ON * torch.maximum(old.count, sizes)
        inherited = old.scaled((stayed / old.count.clamp(min=TINY)).clamp(max=1)).factor
        explained, fresh = (one.square().sum((2, 3)) for one in (inherited, factor))
        is_better = lives_on & (explained > fresh)
        inherited = (
            inherited * (traces / explained.clamp(min=TINY)).clamp(max=1).sqrt()[..., None, None]
        )
        # A trace of the fresh directions lets those grow that the cluster has not had so far.
        factor = torch.where(is_better[..., None, None], inherited + 1e-3 * factor, factor)
    statistics = Sketch(sizes, centres, factor, (traces - factor.square().sum((2, 3))).relu())
    if not learn:
        return prior, statistics
    apart = (sizes * centres.square().mean(2)).sum(1, keepdim=True) / sizes.sum(
        1, keepdim=True
    ).clamp(min=TINY)
    return learned.replace(kappa=1 / apart.clamp(min=1)), statistics


def _shared(
    prior: NormalLowRank, scatter: Tensor, freedom: Tensor, origin: Tensor, deviations: Tensor
) -> NormalLowRank:
    squares = linalg.diagonal(scatter)
    variances = moderated_variances(squares, freedom, origin[:, 0])
    n_rows = freedom.clamp(min=1)[:, None]
    floor = 1e-6 * variances + (variances - squares / n_rows).relu()
    prior = prior.replace(origin=origin, floor=floor[:, None])
    return shared.with_tails_included(shared.with_scatter(prior, scatter, freedom))


def absorbed(
    statistics: Sketch, z: Tensor, weights: Tensor, labels: Tensor, keeps_directions: bool
) -> Sketch:
    """The statistics after whitened rows (S, N, D) have joined them, without a wait for the host.

    Unless it ``keeps_directions``, those take a step of subspace iteration, on themselves and the
    cluster's new rows.
    """
    dim = z.shape[2]
    count = ragged.added(statistics.count, weights, labels)
    shares = (weights / count.gather(1, labels).clamp(min=TINY))[..., None]
    mean = ragged.added(
        statistics.mean, (z - ragged.taken(statistics.mean, labels)) * shares, labels
    )
    deviations = z - ragged.taken(mean, labels)
    squares = torch.linalg.vector_norm(deviations, dim=2).square()
    masses = weights * nearest.trust(squares, dim)
    factor, rest = statistics.factor, ragged.added(statistics.rest, masses * squares, labels)
    if keeps_directions:
        return Sketch(count, mean, factor, rest)

    rows = deviations * masses.sqrt()[..., None]
    along = linalg.apply(ragged.taken(factor, labels), rows)
    gram = linalg.product(factor, factor.mT)
    inverse = linalg.invert_lower(
        gram_root(ragged.added(gram @ gram, linalg.outer(along), labels), dim)
    )
    turned = linalg.apply(ragged.taken(inverse, labels), along)
    moved = ragged.added(inverse @ gram @ factor, turned[..., None] * rows[:, :, None], labels)
    gained = torch.linalg.vector_norm(moved, dim=(2, 3)).square() - linalg.diagonal(gram).sum(2)
    return Sketch(count, mean, moved, (rest - gained).relu())


def whitened(prior: NormalLowRank, x: Tensor) -> Tensor:
    """Rows (S, N, D) as the statistics see them, by a product in float32."""
    return _product(x - prior.origin, prior.whiten[:, 0].mT)


def centre_scores(density: Mixture, z: Tensor) -> Tensor:
    """The scores (S, K, N) of whitened rows, as if no component had directions of its own."""
    parts = density.components
    assert isinstance(parts, LowRankStudents)
    distances = kmeans.squared_distances(parts.centre, z) / parts.variance[..., None]
    return parts.profile(distances, z.shape[2]) + density.log_weights[..., None]


def moved_density(
    before: Mixture, prior: NormalLowRank, statistics: Sketch, partition: PartitionPrior
) -> Mixture:
    """The density with today's centres and weights. Only a newborn gets a new shape."""
    parts = before.components
    assert isinstance(parts, LowRankStudents)
    joining, founding = partition.log_predictive(statistics.count)
    count = torch.nn.functional.pad(statistics.count, (0, 1))
    centre = torch.nn.functional.pad(statistics.mean, (0, 0, 0, 1))
    centre.mul_((count / (count + prior.kappa))[..., None])
    # A newborn is as wide as the shared covariance, with the doubt about its mean.
    variance = prior.inflation * (1 + 1 / (count + prior.kappa))
    offset = parts.offset[:, -1:] + centre.shape[2] / 2 * (parts.variance[:, -1:] / variance).log()
    is_shaped = torch.linalg.vector_norm(parts.directions[:, :, 0], dim=2) > 0
    moved = parts.replace(
        centre=centre,
        variance=parts.variance.where(is_shaped, variance),
        offset=parts.offset.where(is_shaped, offset),
    )
    return Mixture(moved, torch.cat([joining, founding[:, None]], 1).log_softmax(1))


def _product(first: Tensor, second: Tensor) -> Tensor:
    return (first.float() @ second.float()).double()
