"""Sequential variational approximation (Lin, 2013): one pass that bears components as it goes."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchbayes import kernels
from torchbayes.families import Family, Statistics
from torchbayes.families.components import condition
from torchbayes.inference.variational import Settings

#: A row of weight w is met ceil(w) times, up to this many, with an equal part of w each time.
REPEATS = 64
#: Past these dimensions the exact pass is too slow to serve as a mere starting point.
EXACT_FEATURES = {False: 24, True: 64}
MINIBATCH = 256


def absorb(
    prior: Family,
    statistics: Statistics,
    x: Tensor,
    weights: Tensor,
    settings: Settings,
    exact: bool,
) -> tuple[Statistics, Tensor]:
    """Add rows (S, N, D) to components (S, K); also return the number of births (S,).

    Unless ``exact``, rows go in mini-batches wherever no fast row-by-row kernel applies.
    """
    x, weights = x.double(), weights.double()
    if settings.minibatch is None and kernels.usable(x) and not x.isnan().any():
        form = prior.kernel_form()
        if form is not None and (exact or x.shape[-1] <= EXACT_FEATURES[prior.diagonal]):
            return _fused(form, statistics, x, weights, settings)
    largest = settings.minibatch or (1 if exact else MINIBATCH)
    births, start = torch.zeros_like(weights[:, 0]), 0
    seen = int(statistics.count.sum(-1).min())
    while start < x.shape[1]:
        # Early steps are short, since a step bears one component at most.
        length = min(largest, (seen + start) // 4 + 1)
        part, mass = x[:, start : start + length], weights[:, start : start + length]
        steps = mass.ceil().clamp(1, REPEATS) if largest == 1 else torch.ones_like(mass)
        for repeat in range(int(steps.max())):
            if not (statistics.count == 0).any(-1).all():
                statistics = statistics.widened(statistics.count.shape[1] + 4)
            statistics, born = step(
                prior, statistics, part, mass / steps * (repeat < steps), settings
            )
            births = births + born
        start += length
    return statistics, births


def step(
    prior: Family, statistics: Statistics, x: Tensor, weights: Tensor, settings: Settings
) -> tuple[Statistics, Tensor]:
    """Score a mini-batch against the components as they stand, and add it. A slot must be free.

    The row that most wants a new component founds it, and the others may join. For a single
    row this is exactly Lin's update.
    """
    count = statistics.count
    members = torch.arange(len(count), device=x.device)
    missing = x.device.type != "meta" and bool(x.isnan().any())
    free = (count == 0).int().argmax(-1)

    def scored(current: Statistics) -> Tensor:
        predictive = prior.posterior(current).predictive()
        return condition(predictive, x)[0] if missing else predictive.log_prob(x)

    def added(shares: Tensor, current: Statistics) -> Statistics:
        if missing:
            return condition(prior.posterior(current).expected(), x)[1].statistics(shares)
        return Statistics.of(x, shares, prior.diagonal)

    densities = scored(statistics)
    scores = densities + count.log()[..., None]
    fresh = densities[members, free] + math.log(settings.alpha)
    wish = torch.sigmoid(fresh - scores.logsumexp(1)).masked_fill(weights == 0, 0)
    wish, founder = wish.max(-1)
    empty = (count.sum(-1) == 0) & (wish > 0)
    born = ((wish > settings.birth_threshold) | empty) & (free < settings.max_clusters)
    founding = torch.arange(x.shape[1], device=x.device) == founder[:, None]
    slot = torch.arange(count.shape[1], device=x.device) == free[:, None]
    if x.shape[1] > 1:
        seed = added((founding * wish[:, None])[:, None], statistics[members, free][:, None])
        fresh = torch.where(founding, fresh, scored(seed)[:, 0] + seed.count.log())
    scores = torch.where((slot & born[:, None])[..., None], fresh[:, None], scores)
    after = weights.sum(-1, keepdim=True) - weights.cumsum(-1)
    shares = scores.softmax(1).nan_to_num(0.0) * (weights * settings.decay**after)[:, None]
    faded = statistics.scaled(settings.decay ** weights.sum(-1, keepdim=True))
    return faded.merge(added(shares, statistics)), born


def _fused(
    form: tuple[str, Tensor, Tensor],
    statistics: Statistics,
    x: Tensor,
    weights: Tensor,
    settings: Settings,
) -> tuple[Statistics, Tensor]:
    from torchbayes.kernels import runtime
    from torchbayes.kernels.sequential import LANES, sequential

    array = runtime.array
    members, size, dim = x.shape
    fields = statistics.count[..., None], statistics.mean, statistics.scatter.flatten(2)
    tables, progress = array(torch.cat(fields, -1).mT), np.zeros((members, 3), np.int64)
    fixed = (
        array(x),
        array(weights),
        runtime.KINDS[form[0]],
        array(form[1][:, 0]),
        array(form[2][:, 0]),
    )
    options = (
        settings.alpha,
        settings.birth_threshold,
        settings.decay,
        settings.max_clusters,
        REPEATS,
    )
    threads = runtime.thread_count(500 * members * size)

    def scratch() -> tuple[np.ndarray, np.ndarray]:
        work = runtime.aligned(dim * dim * (form[0] == "full") + 4 * dim, LANES, np.float64)
        return work, runtime.aligned(1, tables.shape[-1], np.float64)[0]

    while (progress[:, 0] < size).any():
        narrower, width = tables, tables.shape[-1]
        slots = (width + width // 2) // LANES * LANES + LANES
        tables = runtime.aligned(members * tables.shape[1], slots, np.float64)
        tables = tables.reshape(members, -1, slots)
        tables[..., :width] = narrower
        runtime.run(
            sequential, members, threads, *fixed, *options, tables, progress, scratch=scratch
        )
    width = max(
        int((tables[:, 0].any(0) * np.arange(tables.shape[-1])).max()) + 1,
        statistics.count.shape[1],
    )
    table = torch.from_numpy(tables[..., :width]).mT
    scatter = table[..., 1 + dim :]
    if not statistics.diagonal:
        scatter = scatter.unflatten(-1, (dim, dim)).tril()
        scatter = scatter + scatter.tril(-1).mT
    fields = table[..., 0], table[..., 1 : 1 + dim], scatter
    births = torch.from_numpy(progress[:, 2]).double()
    return Statistics(*(field.contiguous() for field in fields)), births
