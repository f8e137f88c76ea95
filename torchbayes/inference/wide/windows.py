"""What a stream of wide rows does with each batch, and with each full window."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import nearest
from torchbayes.core import ragged
from torchbayes.core.records import concatenate
from torchbayes.core.special import running_sum
from torchbayes.data.prepared import work_dtype
from torchbayes.data.rows import Rows, spans
from torchbayes.families import Family, NormalLowRank, Summary
from torchbayes.families.low_rank import shared
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import single_pass
from torchbayes.inference.variational.elbo import Settings
from torchbayes.inference.wide import first_partition, masses, pool, search

#: So many rows of a batch must prefer a new component for one to be born.
FOUNDERS = 4
#: Rounds in which a window's rows move.
ROUNDS = 2


def absorb(
    prior: Family, statistics: Summary, x: Tensor, weights: Tensor, settings: Settings
) -> Summary:
    """Add rows (S, N, D) to components (S, K), a mini-batch at a time."""
    assert isinstance(prior, NormalLowRank) and isinstance(statistics, Sketch)
    for part in spans(x.shape[1], settings.minibatch or single_pass.MINIBATCH):
        total = weights[:, part].sum(-1, keepdim=True)
        faded = weights[:, part] * settings.decay ** (total - running_sum(weights[:, part]))
        statistics = statistics.scaled(settings.decay**total) if settings.decay < 1 else statistics
        statistics = masses.side_by_side(
            [
                _absorb_one(
                    prior[one, None], statistics[one, None], x[one, part], faded[one], settings
                )
                for one in range(len(x))
            ]
        )
    return statistics


def fit_afresh(
    rows: Rows, prior: Family, settings: Settings, generator: Generator
) -> tuple[Family, Summary]:
    """The prior (S, 1) and the components (S, K) of these rows alone."""
    assert isinstance(prior, NormalLowRank)
    x, weights = _loaded(rows)
    found = masses.find(x, weights, settings)
    weights = weights * ~found.is_copy
    fading = _fading(weights)
    own = pool.pool_of(x, weights / fading, prior, settings.learn, generator)
    ended = search.run(own, settings, found.room, generator, ROUNDS)
    return ended.prior, found.before(ended.statistics.compact().scaled(fading), ended.prior)


def revisit(
    rows: Rows,
    prior: Family,
    statistics: Summary,
    past: Summary,
    settings: Settings,
    generator: Generator,
) -> tuple[Family, Summary]:
    """The prior and the components after a search of a full window, beside the ``past`` rows."""
    assert isinstance(prior, NormalLowRank)
    assert isinstance(statistics, Sketch) and isinstance(past, Sketch)
    width = max(statistics.count.shape[1], past.count.shape[1])
    statistics, past = statistics.widened(width), past.widened(width)
    mixture = posterior_predictive(prior, statistics, None)
    assert isinstance(mixture.components, LowRankStudents)
    priors, totals = [], []
    for member, (x, weights) in enumerate(zip(*_loaded(rows), strict=True)):
        one = slice(member, member + 1)
        x = nearest.completed(x, mixture.components[one], mixture.log_weights[one], generator)
        found = masses.find(x[None], weights[None], settings)
        own_masses, weights = found.masses[0], weights * ~found.is_copy
        own = pool.pool_of(x[None], weights, prior[one], settings.learn, generator)
        own_prior, total = _revisit_one(
            own, prior[one], statistics[one], past[one], settings, generator
        )
        priors.append(own_prior)
        if len(own_masses.x):
            earlier = shared.carried_over(statistics[one], prior[one], own_prior)
            total = own_masses.among(total, earlier, own_prior, settings)
        totals.append(total)
    return concatenate(priors), masses.side_by_side(totals)


def _absorb_one(
    prior: NormalLowRank, statistics: Sketch, x: Tensor, weights: Tensor, settings: Settings
) -> Sketch:
    """The rows that are best explained by no component found one together, if they are enough."""
    count = statistics.count[0]
    mixture = posterior_predictive(prior, statistics, settings.partition)
    components = mixture.components
    assert isinstance(components, LowRankStudents)
    generator = Generator(x.device).manual_seed(0)
    z = prior.whitened(nearest.completed(x, components, mixture.log_weights, generator)[None])[0]
    squares, along = components[0].parts(z)
    distances = (squares - along.square().sum(1)).clamp(min=0) / components.variance[0, :, None]
    scores = components[0].profile(distances, z.shape[1]) + mixture.log_weights[0, :, None]

    is_new = (scores.argmax(0) == len(count)) & (weights > 0)
    free = int(torch.cat([count, count.new_zeros(1)]).eq(0).int().argmax())
    is_born = not count.any() or (int(is_new.sum()) >= FOUNDERS and free < settings.max_clusters)
    labels = scores[:-1].argmax(0)
    trusted = nearest.trust(distances.gather(0, labels[None])[0], z.shape[1])
    if is_born:
        statistics = statistics.widened(free + 1)
        labels, trusted = labels.masked_fill(is_new, free), trusted.masked_fill(is_new, 1)
    width = statistics.count.shape[1]
    added = nearest.sketch(z[None], labels[None], weights[None], trusted[None], width, prior.rank)
    return statistics.plus(added)


def _revisit_one(
    rows: pool.Pool,
    prior: NormalLowRank,
    statistics: Sketch,
    past: Sketch,
    settings: Settings,
    generator: Generator,
) -> tuple[NormalLowRank, Sketch]:
    """The window's own clusters join the old components, or become new ones. Then its rows move."""
    weights, z = rows.weights, prior.whitened(rows.x)
    unfaded = rows.replace(weights=weights / _fading(weights))
    most = torch.full((1,), settings.max_clusters, device=z.device)
    offers = first_partition.best_partition(unfaded, settings, most, generator).labels
    old = past if past.count.any() else statistics
    labels = _placed(offers, z, rows, prior, old, settings, generator)

    known = past.widened(int(labels.max()) + 1)
    width = known.count.shape[1]
    choice = search.cross_fit(z, weights, labels, rows.trusted, prior, known, generator)
    trusted = nearest.trust(choice.distances, z.shape[2])
    total = known.plus(nearest.sketch(z, choice.labels, weights, trusted, width, prior.rank))
    if not settings.learn:
        return prior, total
    scatter, n_rows = pool.within(rows.replace(trusted=trusted), choice.labels, width)
    faded = prior.replace(n_rows=prior.n_rows.minimum(past.count.sum(-1, keepdim=True)))
    learned = shared.with_more_scatter(faded, scatter, n_rows.clamp(min=0))
    return learned, shared.carried_over(total, prior, learned)


def _placed(
    offers: Tensor,
    z: Tensor,
    rows: pool.Pool,
    prior: NormalLowRank,
    old: Sketch,
    settings: Settings,
    generator: Generator,
) -> Tensor:
    """Each row's slot (1, N): a free one if its offer earns that, and else its best old one."""
    mixture = posterior_predictive(prior, old, settings.partition)
    assert isinstance(mixture.components, LowRankStudents)
    width = old.count.shape[1]
    is_new = torch.arange(width + 1, device=z.device) == width
    under_old, under_prior = (
        nearest.choose(z, mixture.components, mixture.log_weights.masked_fill(barred, -torch.inf))
        for barred in (is_new, ~is_new)
    )
    n_offers = int(offers.max()) + 1
    nothing = prior.empty((1, n_offers))
    own = search.cross_fit(z, rows.weights, offers, rows.trusted, prior, nothing, generator)

    def by_offer(values: Tensor) -> Tensor:
        return ragged.sums(rows.weights * values, offers, n_offers)[0]

    # An old component lives on in the offer that takes most of its rows, if it explains those.
    gains = by_offer(own.scores - under_old.scores)
    shared_rows = gains.new_zeros(len(gains), width)
    shared_rows.index_put_((offers, under_old.labels), rows.weights, accumulate=True)
    is_heir = (2 * shared_rows > shared_rows.sum(0)).gather(1, shared_rows.argmax(1, True))[:, 0]
    lives_on = is_heir & (by_offer(under_old.scores - under_prior.scores) > 0)
    # Any other must gain, on rows held out, about what a mean of D features costs.
    gains, order = gains.masked_fill(lives_on, 0).sort(descending=True)
    is_free = torch.cat([old.count[0] == 0, torch.ones_like(lives_on)])[: settings.max_clusters]
    places = is_free.nonzero()[: int((gains > z.shape[2] / 2).sum()), 0]
    slots = torch.full_like(order, -1).index_put((order[: len(places)],), places)[offers]
    return torch.where(slots < 0, under_old.labels, slots)


def _fading(weights: Tensor) -> Tensor:
    """What weights are divided by, as a faded row is still a whole row of evidence for clusters."""
    return (weights.square().sum(1, keepdim=True) / weights.sum(1, keepdim=True)).clamp(max=1)


def _loaded(rows: Rows) -> tuple[Tensor, Tensor]:
    """A window's rows, in float32 if they came that way and a whole fit would keep them so."""
    x, weights = rows.load()
    narrow = x.float()
    is_narrow = bool(((narrow == x) | x.isnan()).all())
    largest = float(x.nan_to_num(0.0).abs().max())
    dtype = work_dtype(narrow.dtype if is_narrow else x.dtype, x.numel(), largest)
    return narrow if dtype == torch.float32 else x, weights
