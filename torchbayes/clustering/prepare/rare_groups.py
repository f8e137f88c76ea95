"""Groups of rows that are too rare for a sample to show, found in one more pass over all rows."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.clustering.prepare.sample import KEPT, Subsample
from torchbayes.core import draws
from torchbayes.data.copies import row_hashes
from torchbayes.data.rows import Rows
from torchbayes.inference.variational import seeding

#: The rows that the pool is covered with. Any other row is measured by its distance to these.
LANDMARKS = 64
#: The pool's rows at this quantile of that distance mark the edge of what it explains.
EDGE_QUANTILE = 0.995
#: The most rows beyond it that are looked at, and the most that join the pool.
EXAMINED = 2048
MOST_ADDED = 256
#: The fewest rows of a group.
GROUP_ROWS = 25
#: The most crowds that are tried.
CROWDS = 8
#: A crowd reaches so many standard deviations beyond its rows' mean distance from its centre.
REACH = 3.0
#: Of how far a tail's rows lie beyond the edge, the lower quartile is at most half the median.
#: A group lies clear of the edge, so its share is over this.
CLEARANCE = 2 / 3


def with_rare_groups(subsample: Subsample, rows: Rows) -> Subsample:
    """The pool, with rows of any tight group far from all of it. Those are marked to be kept."""
    if subsample.is_whole or rows.missing or rows.sharded or len(subsample.x) > 1:
        return subsample
    x, weights = subsample.x[0].double(), subsample.weights[0]
    centre, spread = x.mean(0), x.std(0).clamp(min=1e-30)

    def standard(values: Tensor) -> Tensor:
        return ((values - centre) / spread).float()

    landmarks = _landmarks(standard(x), weights)
    edge = _distances(standard(x), landmarks)[weights > 0].quantile(EDGE_QUANTILE)
    far, far_weights = subsample.x[0, :0], weights[:0]
    for _, block, block_weights in rows.chunks(LANDMARKS + x.shape[1]):
        own = torch.ones_like(block[0, :, 0]) if block_weights is None else block_weights[0]
        is_far = (_distances(standard(block[0]), landmarks) > edge) & (own > 0)
        far = torch.cat([far, block[0, is_far].to(far.dtype)])
        far_weights = torch.cat([far_weights, own[is_far].double()])
        if len(far) > EXAMINED:
            distances, farthest = _distances(standard(far), landmarks).topk(EXAMINED)
            far, far_weights, edge = far[farthest], far_weights[farthest], distances[-1]

    grouped = _in_groups(standard(far), landmarks, edge).nonzero()[:, 0]
    if len(grouped) < GROUP_ROWS:
        return subsample
    added = grouped[:: -(-len(grouped) // MOST_ADDED)]
    # The added rows stand for their whole groups, and so for those that the pool had by chance.
    is_replaced = torch.isin(row_hashes(subsample.x[0]), row_hashes(far[grouped]))
    is_replaced &= subsample.marks[0] < 0
    share = (
        far_weights[grouped].sum() / subsample.totals[0] * weights.sum() / far_weights[added].sum()
    )
    return subsample._replace(
        x=torch.cat([subsample.x[0], far[added]])[None],
        weights=torch.cat([weights * ~is_replaced, share * far_weights[added]])[None],
        marks=torch.cat([subsample.marks[0], torch.full_like(added, KEPT)])[None],
    )


def _in_groups(z: Tensor, landmarks: Tensor, edge: Tensor) -> Tensor:
    """Which far rows (n,) lie in crowds that are clear of the ``edge``.

    A long tail is crowded too, but it grows more so all the way in.
    """
    is_grouped = torch.zeros_like(z[:, 0], dtype=torch.bool)
    if len(z) <= GROUP_ROWS:
        return is_grouped
    distances = _distances(z, landmarks)
    gaps, neighbours = torch.cdist(z, z).topk(GROUP_ROWS, largest=False)
    looseness = gaps[:, -1] / distances
    for _ in range(CROWDS):
        is_member = _crowd(z, neighbours[looseness.argmin()])
        lower, median = (distances[is_member] - edge).quantile(z.new_tensor([0.25, 0.5]))
        if lower > CLEARANCE * median:
            is_grouped |= is_member
        looseness[is_member] = torch.inf
        if looseness.isinf().all():
            break
    return is_grouped


def _crowd(z: Tensor, first: Tensor) -> Tensor:
    """The rows (n,) of a ball that grows from the ``first`` ones until it takes in no more."""
    is_member = torch.zeros_like(z[:, 0], dtype=torch.bool).index_fill(0, first, True)
    while True:
        radii = (z - z[is_member].mean(0)).norm(dim=1)
        wider = is_member | (radii <= radii[is_member].mean() + REACH * radii[is_member].std())
        if wider.equal(is_member):
            return is_member
        is_member = wider


def _landmarks(z: Tensor, weights: Tensor) -> Tensor:
    """The k-means centres, without those so small that they may be a rare group's own."""
    z, weights = z[None], (weights[None] > 0).double()
    counts = torch.full((1,), LANDMARKS, device=z.device)
    generator = draws.new_generator(0, 0, z.device)
    labels = seeding.kmeans_labels(z, weights, LANDMARKS, counts, generator, False)[0][0]
    members = torch.nn.functional.one_hot(labels.long(), LANDMARKS).mT * weights.float()
    sizes = members.sum(1)
    return (members @ z[0] / sizes[:, None])[sizes >= min(GROUP_ROWS, float(sizes.max()))]


def _distances(z: Tensor, landmarks: Tensor) -> Tensor:
    return torch.cdist(z, landmarks).amin(1) if len(z) else z[:, 0]
