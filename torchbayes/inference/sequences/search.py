"""Variational Bayes for one data set's sticky hidden Markov model, with merges and splits.

With the parameters integrated out, the bound of a distribution q on paths is

    sum_k log p(w x in state k) + log p(the expected moves) + the entropy of q.

Neighbouring rows repeat one another even within a state. Counted in full, they would cut a smooth
movement into its phases. So each row has the weight w, which is learned before any states are:
given enough of them, states would explain that correlation away.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import chains, conjugate, kmeans
from torchbayes.core import constants, draws
from torchbayes.core.records import Record
from torchbayes.families import Family, Summary
from torchbayes.inference.sequences.trace import SAMPLE_ROWS, Trace
from torchbayes.inference.sequences.transitions import StickyPrior

#: A search starts from so many states, with at least so many rows each.
FIRST_STATES, FIRST_ROWS = 24, 15
#: The pairs that are weighed in full, for each state.
PAIRS_EACH = 2
#: The passes after which a doubtful merge is judged.
TRIAL_PASSES = 2
#: A state of fewer rows is dropped.
FEWEST_ROWS = 0.5


@dataclass(eq=False)
class MarkovFit(Record):
    """A fit in progress.

    Attributes:
        prior: (1, 1), of the emissions.
        statistics: (1, K), of the rows at their own weights.
        counts: (K, K), the expected moves.
        shares: (T, K), the states' probabilities.
        entropy: that of the paths.
        weight: w.
    """

    prior: Family
    statistics: Summary
    sticky: StickyPrior
    counts: Tensor
    shares: Tensor
    entropy: Tensor
    weight: Tensor

    @property
    def width(self) -> int:
        return len(self.counts)

    def tempered(self) -> Summary:
        return self.statistics.scaled(self.weight.expand(1, self.width))

    def bound(self) -> Tensor:
        emissions = conjugate.log_marginal(self.prior, self.tempered()).sum()
        return emissions + self.sticky.log_marginal(self.counts) + self.entropy


def start(trace: Trace, prior: Family, width: int, generator: Generator) -> MarkovFit:
    """From k-means on the means of neighbouring rows."""
    points = trace.smoothed_points()[None]
    stride = -(-points.shape[1] // SAMPLE_ROWS)
    sample, weights = points[:, ::stride], trace.weights[None, ::stride] + 1e-9
    uniforms = draws.uniform(points.new_empty(1, width, 3), generator)
    picks = kmeans.plus_plus(sample, weights, uniforms, torch.full_like(weights, 1e12))
    barred = points.new_zeros(1, 1, width)
    centres = kmeans.lloyd(sample, weights, sample[:, picks[0]], 5, barred)[1]
    one = points.new_ones(())
    sticky = StickyPrior(one.expand(width) / width, 8 * one, 56 * one)
    shares = constants.eye(width, points)[kmeans.nearest(points, centres, barred)[1][0]]
    blank = MarkovFit(
        prior,
        prior.empty((1, width)),
        sticky,
        shares.mT @ shares,
        shares,
        0 * one,
        trace.row_weight,
    )
    return _with_shares(trace, blank, shares)


def passed(trace: Trace, chain: MarkovFit) -> MarkovFit:
    """After one variational pass: the paths given the parameters, and those given the paths."""
    components = conjugate.expected(chain.prior, chain.tempered())
    scores, moves = trace.scores(components, chain.weight), chain.sticky.expected_logs(chain.counts)
    every = moves.expand(len(trace.sequences.edges) - 1, -1, -1)
    totals, shares, counts = chains.smooth(scores, every, trace.sequences, True)
    counts = counts.sum(0)
    entropy = totals.sum() - scores.mul_(shares).sum() - (counts * moves).sum()
    statistics = trace.statistics(chain.prior, shares, components)
    return chain.replace(statistics=statistics, counts=counts, shares=shares, entropy=entropy)


def adapted(chain: MarkovFit, learns_prior: bool) -> MarkovFit:
    """With both priors learned from the present states."""
    chain = chain.replace(sticky=chain.sticky.adapted(chain.counts))
    if learns_prior:
        chain = chain.replace(prior=conjugate.adapted(chain.prior, chain.tempered()))
    return chain


def merged(chain: MarkovFit, fewest: int, most: int) -> MarkovFit:
    """Without its empty states, and after the merges that gain or that ``most`` asks for.

    No state takes part in two. It is the same object if nothing has changed.
    """
    sizes = chain.statistics.count[0].tolist()
    order = sorted(range(chain.width), key=sizes.__getitem__)
    empty = [state for state in order[: chain.width - fewest] if sizes[state] < FEWEST_ROWS]
    if empty:
        chain = _grouped(chain, dict.fromkeys(empty, order[-1]))
    if chain.width <= fewest:
        return chain
    targets: dict[int, int] = {}
    for gain, one, other in sorted(_merge_gains(chain).tolist(), reverse=True):
        left = chain.width - len(targets)
        is_wanted = gain > 0 or (chain.width > most and not targets)
        if is_wanted and left > fewest and not {one, other} & {*targets, *targets.values()}:
            targets[int(other)] = int(one)
    return _grouped(chain, targets) if targets else chain


def coarser(trace: Trace, chain: MarkovFit, fewest: int, learns_prior: bool) -> MarkovFit:
    """One state, or else the best pair merged, if that gains once the other states have moved.

    Otherwise it is the same object.
    """
    if chain.width <= fewest:
        return chain
    _, one, other = max(_merge_gains(chain).tolist())
    trials = [{int(other): int(one)}]
    if fewest == 1 and chain.width > 2:
        trials.insert(0, dict.fromkeys(range(1, chain.width), 0))
    for targets in trials:
        trial = _grouped(chain, targets)
        for _ in range(TRIAL_PASSES if trial.width > 1 else 1):
            trial = passed(trace, adapted(trial, learns_prior))
        if trial.bound() > chain.bound():
            return trial
    return chain


def split(trace: Trace, chain: MarkovFit, fewest: int, most: int) -> MarkovFit:
    """With the states cut in two that gain by it, or that ``fewest`` asks for.

    Each is cut across the direction in which the means of its neighbouring rows vary most.
    """
    points, shares = trace.smoothed_points(), chain.shares
    masses = (shares * trace.weights[:, None]).mT
    means = masses @ points / masses.sum(1, keepdim=True).clamp(min=1e-9)
    axes = (
        points[(masses * kmeans.squared_distances(means[None], points[None])[0]).argmax(1)] - means
    )
    for step in range(8):  # power iteration, which then turns into 2-means
        along = axes @ points.mT - (axes * means).sum(1, keepdim=True)
        pulls = masses * (along if step < 4 else along.sign())
        axes = torch.nn.functional.normalize(pulls @ points - pulls.sum(1, keepdim=True) * means)
    upper = shares * (along.mT > 0)
    halves = passed(trace, _with_shares(trace, chain, torch.cat([shares - upper, upper], 1)))
    halves = passed(trace, halves)
    states = torch.arange(chain.width, device=shares.device)
    losses = _gains_of(halves, states, states + chain.width)
    count = min(max(int((losses < 0).sum()), fewest - chain.width), most - chain.width)
    if count <= 0:
        return chain
    return _grouped(
        halves, {state + chain.width: state for state in losses.argsort()[count:].tolist()}
    )


def _with_shares(trace: Trace, chain: MarkovFit, shares: Tensor) -> MarkovFit:
    """New states, each of which starts from one of the present ones, in turn."""
    sources = torch.arange(shares.shape[1], device=shares.device) % chain.width
    components = conjugate.expected(chain.prior, chain.tempered().take(sources[None]))
    counts = (shares[:-1].mT * trace.follows) @ shares[1:]
    beta = chain.sticky.beta[sources]
    return chain.replace(
        statistics=trace.statistics(chain.prior, shares, components),
        sticky=chain.sticky.replace(beta=beta / beta.sum()),
        counts=counts,
        shares=shares,
    )


def _merge_gains(chain: MarkovFit) -> Tensor:
    """The likeliest pairs, as rows of the gain and the two states."""
    one, other = torch.triu_indices(chain.width, chain.width, 1, device=chain.counts.device)
    nearness = chain.prior.nearness(chain.tempered())[0]
    gaps = nearness.diagonal()[:, None] - nearness
    best = (gaps + gaps.mT)[one, other].argsort()[: PAIRS_EACH * chain.width]
    one, other = one[best], other[best]
    return torch.stack([_gains_of(chain, one, other), one, other], 1)


def _gains_of(chain: MarkovFit, one: Tensor, other: Tensor) -> Tensor:
    """The change (P,) in the bound if each of these pairs were merged."""
    statistics = chain.tempered()
    alone = conjugate.log_marginal(chain.prior, statistics)[0]
    together = conjugate.log_marginal(chain.prior, statistics[:, one].merge(statistics[:, other]))
    eye = constants.eye(chain.width, chain.counts)
    maps = eye + eye[other][:, :, None] * (eye[one] - eye[other])[:, None]
    joined = chain.sticky.replace(beta=chain.sticky.beta @ maps)
    moves = joined.log_marginal(maps.mT @ chain.counts @ maps)
    # The paths are taken to lose the share of their entropy that the single rows do.
    shares = chain.shares[:: -(-len(chain.shares) // SAMPLE_ROWS)].mT.float().contiguous() + 1e-20
    each, both = -(shares * shares.log()).sum(1), shares[one] + shares[other]
    lost = (each[one] + each[other] + (both * both.log()).sum(1)) / each.sum().clamp(min=1e-6)
    gains = together[0] - alone[one] - alone[other] - chain.entropy * lost.clamp(0, 1)
    return gains + moves - chain.sticky.log_marginal(chain.counts)


def _grouped(chain: MarkovFit, targets: dict[int, int]) -> MarkovFit:
    """With each of these states added to its target."""
    kept = [state for state in range(chain.width) if state not in targets]
    places = [kept.index(targets.get(state, state)) for state in range(chain.width)]
    labels = torch.tensor(places, device=chain.counts.device)
    maps = constants.eye(len(kept), chain.counts)[labels]
    return chain.replace(
        statistics=chain.statistics.grouped(labels[None], len(kept)),
        sticky=chain.sticky.replace(beta=chain.sticky.beta @ maps),
        counts=maps.mT @ chain.counts @ maps,
        shares=chain.shares @ maps,
    )
