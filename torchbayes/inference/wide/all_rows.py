"""One pass that gives every row its component, and sums the scatter within those."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.families import NormalLowRank
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.wide import pool

#: A component is a point mass if its whitened rows vary by less than this.
POINT_VARIANCE = 1e-6


def refit(
    rows: Rows, prior: NormalLowRank, before: Sketch, learn: bool
) -> tuple[NormalLowRank, Sketch]:
    """The components (S, K) of these rows, and if it may ``learn`` their shared covariance.

    Point masses have no part in that covariance.
    """
    width, dim = before.mean.shape[1:]
    mixture = posterior_predictive(prior, before, None)
    components, log_weights = mixture.components, mixture.log_weights
    assert isinstance(components, LowRankStudents)
    squares = before.factor.square().sum((2, 3)) + before.rest
    has_spread = (squares > POINT_VARIANCE * dim * before.count) | (before.count < 2)
    total: Sketch | None = None
    scatter, n_rows = torch.zeros_like(prior.whiten[:, 0]), torch.zeros_like(prior.kappa[:, 0])
    generator = draws.new_generator(0, rows.offset, rows.device)
    for x, weights in rows.batches(nearest.BATCH_CELLS):
        if rows.missing:
            x = _completed(x, components, log_weights, generator)
        z = components.whitened(x)
        choice = nearest.choose(z, components, log_weights)
        trusted = nearest.trust(choice.distances, dim)
        added = nearest.sketch(z, choice.labels, weights, trusted, width, prior.rank)
        total = added if total is None else total.plus(added)
        if learn:
            counted = weights * has_spread.gather(1, choice.labels)
            points = x - prior.origin.to(x.dtype)
            within = pool.scatter_within(points, counted, trusted, choice.labels, width)
            scatter, n_rows = scatter + within[0], n_rows + within[1]
    statistics = rows.reduce(total or prior.empty(before.count.shape))
    if not learn:
        return prior, statistics
    learned = shared.with_scatter(prior, rows.total(scatter), rows.total(n_rows))
    return shared.with_tails_included(learned), shared.carried_over(statistics, prior, learned)


def _completed(
    x: Tensor, components: LowRankStudents, log_weights: Tensor, generator: torch.Generator
) -> Tensor:
    each = [
        nearest.completed(rows, components[one, None], log_weights[one, None], generator)
        for one, rows in enumerate(x)
    ]
    return torch.stack(each)
