"""Gibbs sweeps for a Dirichlet-process mixture."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.families import Family, Statistics
from torchbayes.inference import reseat, split_merge
from torchbayes.inference.assign import Assignment, assign, label_statistics
from torchbayes.inference.rows import Rows
from torchbayes.inference.seating import seating

#: The Gamma(shape, rate) prior of a learned alpha.
ALPHA_SHAPE, ALPHA_RATE = 1.0, 1.0
#: The blocked sampler breaks sticks until what is left would expect fewer rows than this.
LEFT_OVER = 1e-3
MOST_STICKS = 2**14
#: Up to this many rows a kernel makes several split-merge proposals in the time of one otherwise.
FUSED_ROWS, MOST_PROPOSALS = 4000, 10


@dataclass(eq=False)
class Chain(Record):
    """``labels`` (S, N) with their ``statistics`` (S, K), the ``prior`` (S, 1) and ``alpha`` (S,).

    ``base`` is the prior whose scale is the mean of a learned scale, or None if that is fixed.
    """

    prior: Family
    base: Family | None
    alpha: Tensor
    statistics: Statistics
    labels: Tensor
    log_joint: Tensor


def init(
    prior: Family, base: Family | None, alpha: Tensor, statistics: Statistics, labels: Tensor
) -> Chain:
    statistics, labels = _compacted(statistics, labels)
    return Chain(prior, base, alpha, statistics, labels, _log_joint(prior, statistics, alpha))


def step(
    chain: Chain,
    rows: Rows,
    method: str | None,
    moves: bool,
    learn_alpha: bool,
    generator: Generator | None,
) -> tuple[Chain, dict[str, Tensor]]:
    """Update the hyperparameters, the labels by ``method``, and then try a split or merge."""
    prior, alpha, statistics, labels = chain.prior, chain.alpha, chain.statistics, chain.labels
    if chain.base is not None:
        drawn = prior.posterior(statistics).draw(generator)
        prior = prior.rescaled(drawn, (statistics.count > 0).double(), chain.base, generator)
    if learn_alpha:
        alpha = draw_alpha(alpha, statistics.count, generator)
    if method == "blocked" or rows.missing:
        result = blocked(rows, prior, statistics, alpha, generator)
        assert result.labels is not None
        statistics, labels = result.statistics, result.labels
        if result.completed is not None:
            rows = completed(rows, result.completed, labels)
    drawn_labels, events, few = labels, {}, rows.size <= FUSED_ROWS
    in_order = method in ("collapsed", "polya")
    kernel = seating(rows, prior, alpha) if in_order or (moves and few) else None
    if kernel is not None and method == "collapsed":
        labels = kernel.collapsed(labels, draws.new_keys(len(labels), generator, rows.device))
    elif in_order:
        sweep = reseat.polya if method == "polya" else reseat.collapsed
        labels = sweep(rows, prior, statistics, labels, alpha, generator)
    if kernel is not None and moves and few:
        proposals = min(FUSED_ROWS // rows.size, MOST_PROPOSALS)
        labels, made = kernel.split_merge(labels, proposals, generator)
        events = dict(zip(split_merge.EVENTS, made.unbind(1), strict=True))
    log_joint = None
    if kernel is not None and few:  # on more rows it would not repay its compiling
        statistics, labels, log_joint = kernel.tally(labels)
    elif labels is not drawn_labels:
        # Without a kernel, the next sweep subtracts rows from these sums and needs every digit.
        rows = rows.replace(dtype=torch.float64) if kernel is None else rows
        wide = statistics.widened(int(labels.max()) + 1)
        centres = torch.where(wide.count[..., None] > 0, wide.mean, prior.mean)
        statistics = label_statistics(rows, labels, centres, prior.diagonal)
    if moves and not events:
        statistics, labels, events = split_merge.step(
            rows, prior, statistics, labels, alpha, generator
        )
    elif log_joint is not None:
        return Chain(prior, chain.base, alpha, statistics, labels, log_joint), events
    return init(prior, chain.base, alpha, statistics, labels), events


def completed(rows: Rows, x: Tensor, labels: Tensor) -> Rows:
    """Each member's own copy (S, N, D) of the rows, with the missing cells filled."""
    return rows.holding(x, (labels >= 0).double(), missing=False, owners=None)


def _compacted(statistics: Statistics, labels: Tensor) -> tuple[Statistics, Tensor]:
    """Renumber the clusters from the largest, and drop the slots that no member uses."""
    place = torch.nn.functional.pad(statistics.order().argsort(-1), (1, 0), value=-1).int()
    starts = torch.arange(len(place), device=place.device, dtype=torch.int32) * place.shape[1] + 1
    renumbered = place.flatten().index_select(0, (labels + starts[:, None]).flatten())
    return statistics.compact(), renumbered.view_as(labels)


def blocked(
    rows: Rows, prior: Family, statistics: Statistics, alpha: Tensor, generator: Generator | None
) -> Assignment:
    """Draw the random measure given the partition, then all labels given the measure.

    The occupied atoms and the rest have Dirichlet(n_1, ..., n_K, alpha) weights (Pitman, 1996),
    and the rest is broken into sticks.
    """
    count = statistics.count
    log_weights = draws.log_dirichlet(torch.cat([count, alpha[:, None]], 1), generator)
    log_weights, rest = log_weights[:, :-1], log_weights[:, -1:]
    enough = (LEFT_OVER / count.sum(-1, keepdim=True)).log()
    # Each break takes an exponential amount, with mean 1 / alpha, off the log of the rest.
    while (rest > enough).any():
        expected = float(((rest - enough)[:, 0] * alpha).max())
        more = math.ceil(expected + 2 * expected**0.5 + 1)
        if log_weights.shape[1] + more > MOST_STICKS:
            raise ValueError(f'alpha needs over {MOST_STICKS:,} sticks; use method="collapsed".')
        cuts = draws.uniform(rest.expand(-1, more), generator).log() / alpha[:, None]
        before = rest + cuts.cumsum(-1) - cuts
        needed = before > enough
        sticks = (before + (-cuts.expm1()).log()).masked_fill(~needed, -torch.inf)
        log_weights = torch.cat([log_weights, sticks[:, : int(needed.sum(-1).max())]], 1)
        rest = rest + (cuts * needed).sum(-1, keepdim=True)
    log_weights = torch.cat([log_weights, rest], 1)
    components = prior.posterior(statistics.widened(log_weights.shape[1])).draw(generator)
    keys = draws.new_keys(len(count), generator, count.device)
    return assign(rows, components, log_weights, prior.diagonal, keys=keys, generator=generator)


def draw_alpha(alpha: Tensor, count: Tensor, generator: Generator | None) -> Tensor:
    """Escobar and West (1995): alpha given the number of clusters, through a Beta variable."""
    total, clusters = count.sum(-1), (count > 0).sum(-1)
    rate = ALPHA_RATE - draws.log_dirichlet(torch.stack([alpha + 1, total], -1), generator)[:, 0]
    shape = ALPHA_SHAPE + clusters.double() - 1
    larger = draws.uniform(alpha, generator) * (shape + total * rate) < shape
    return draws.gamma(shape + larger, generator) / rate


def _log_joint(prior: Family, statistics: Statistics, alpha: Tensor) -> Tensor:
    """log p(rows, partition | alpha, prior), (S,)."""
    count = statistics.count
    seats = (count.lgamma() + alpha.log()[:, None]).masked_fill(count == 0, 0).sum(-1)
    evidence = prior.log_marginal(statistics).sum(-1)
    return evidence + seats + alpha.lgamma() - (alpha + count.sum(-1)).lgamma()
