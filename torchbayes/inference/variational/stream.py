"""SVDP on an endless stream, in constant memory.

Each row is absorbed at once, and also waits in a window. When the window fills, the search
revisits its rows, beside the statistics of all earlier ones, the past. They then join the past.
Until it first fills, the fit starts afresh now and then, since the first few rows say little
about the scale of the data. All this happens at fixed row numbers, whatever the chunks are.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import draws
from torchbayes.core.records import Record
from torchbayes.core.special import running_sum
from torchbayes.data import sparse
from torchbayes.data.columns import column_statistics
from torchbayes.data.copies import typical_copies
from torchbayes.data.rows import Rows
from torchbayes.families import Family, Summary
from torchbayes.families.defaults import refine_rounding, refresh_prior
from torchbayes.inference.predictive import posterior_predictive
from torchbayes.inference.variational import merges, search, single_pass, svdp
from torchbayes.inference.variational.elbo import Settings, passes, rescale, unscored
from torchbayes.inference.wide import windows

WINDOW = 2048
RESTART_EVERY = 256
#: Rounds of search for each full window.
WINDOW_ROUNDS = 6
#: A stream that forgets fits every so many of its windows afresh, which is costly.
SECOND_LOOK_EVERY = 4
#: That fit must gain these nats, so that no chance difference between searches is followed.
SECOND_LOOK_GAIN = 8.0
#: It must also have this many times the clusters. A network that is trained towards the mixture
#: makes any small step towards more of them come true, and would so fill all the places.
SECOND_LOOK_GROWTH = 2
#: A cluster is at rest if the window holds under this share of its rows.
RESTING_SHARE = 0.1


@dataclass(eq=False)
class Stream(Record):
    """The state of S streams.

    Attributes:
        prior: (S, 1).
        statistics: (S, K) of all rows. A component keeps its slot for as long as it lives.
        past: (S, K) of the rows that have left the window.
        window: (S, W, D), of which the first ``filled`` rows are in use.
        weights: (S, W), faded by the decay.
        seen: the number of rows so far.
        young: whether every row so far is still in the window.
        copies: (S, 1), how often a typical row of the first window was repeated.
    """

    prior: Family
    statistics: Summary
    past: Summary
    window: Tensor
    weights: Tensor
    filled: int
    seen: int
    young: bool
    copies: Tensor


def init(prior: Family, statistics: Summary, seen: int, dim: int, window: int = WINDOW) -> Stream:
    ones = torch.ones_like(statistics.count[:, :1])
    x = ones.new_zeros(len(ones), window, dim)
    return Stream(prior, statistics, statistics, x, x[..., 0].clone(), 0, seen, seen == 0, ones)


def advance(
    stream: Stream, x: Tensor, weights: Tensor, settings: Settings, refine: bool, seed: int
) -> tuple[Stream, dict[str, Tensor]]:
    """Take in rows (S, N, D), and count the births and merges (S,) that they cause."""
    made = dict.fromkeys(("births", "merges"), torch.zeros_like(weights[:, 0]))
    size = stream.window.shape[1]
    while x.shape[1]:
        if not refine and not (stream.young and settings.learn):
            statistics, events = single_pass.advance(
                stream.prior, stream.statistics, stream.seen, x, weights, settings
            )
            stream = stream.replace(statistics=statistics, seen=stream.seen + x.shape[1])
            return stream, {name: made[name] + events[name] for name in made}
        end = min(stream.filled + x.shape[1], size)
        last_restart = _last_restart(stream, end)
        restart = stream.young and last_restart > stream.filled
        length = (last_restart if restart else end) - stream.filled
        before = (stream.statistics.count > 0).sum(-1)
        piece, x = x[:, :length], x[:, length:]
        mass = weights[:, :length]
        weights = weights[:, length:]
        stream = _enqueue(stream, piece, mass, settings.decay)
        generator = draws.new_generator(seed, stream.seen, x.device)
        if restart:
            stream = _restart(stream, settings, refine, generator)
        else:
            stream = stream.replace(statistics=_absorbed(stream, piece, mass, settings, refine))
            if stream.filled == size:
                stream = _refine(stream, settings, generator)
                if settings.decay < 1 and stream.seen // size % SECOND_LOOK_EVERY == 0:
                    stream = _second_look(stream, settings, generator)
        if stream.filled == size:
            stream = stream.replace(past=stream.statistics, filled=0, young=False)
        change = (stream.statistics.count > 0).sum(-1) - before
        made = {
            "births": made["births"] + change.clamp(min=0),
            "merges": made["merges"] - change.clamp(max=0),
        }
    return stream, made


def quiet(stream: Stream, size: int) -> bool:
    """Whether so many more rows bring neither a fresh start nor a search. Wide rows always wait."""
    is_due = stream.young or stream.filled + size >= stream.window.shape[1]
    return not (is_due or stream.prior.is_wide)


def advance_without_waiting(
    stream: Stream, x: Tensor, weights: Tensor, settings: Settings
) -> Stream:
    """Take in complete rows that leave the stream :func:`quiet`, without waiting for the host.

    The statistics must have a slot beyond ``max_clusters``, and earlier rows weights of 1.
    """
    decay = settings.decay
    statistics = stream.statistics
    seen = stream.seen if decay == 1 else int((1 - decay**stream.seen) / (1 - decay))
    length = single_pass.step_length(seen)
    for part, mass in zip(x.split(length, 1), weights.split(length, 1), strict=True):
        statistics, _ = single_pass.minibatch_update(stream.prior, statistics, part, mass, settings)
    return _enqueue(stream, x, weights, decay).replace(statistics=statistics)


def clusters_to_report(stream: Stream, settings: Settings, refine: bool) -> Summary:
    """The clusters to report: those born since the last refinement are merged or pruned first."""
    if stream.prior.is_wide:  # such a component is born of several rows, and only if they gain
        return merges.prune(stream.statistics)
    width = stream.statistics.count.shape[1]
    settled = (stream.past.widened(width).count[:, :width] > 0) if refine else None
    distinct = stream.statistics.scaled(1 / stream.copies)
    kept, _ = merges.merge_and_prune(stream.prior, distinct, settings.partition, settled)
    return kept.scaled(stream.copies)


def fit_afresh(
    rows: Rows, prior: Family, settings: Settings, generator: torch.Generator
) -> tuple[Family, Summary]:
    """The prior and the components that a search of these rows in memory ends with."""
    if prior.is_wide:
        return windows.fit_afresh(rows, prior, settings, generator)
    posterior = svdp.fit(rows, prior, settings, generator)
    return posterior.prior, merges.prune(posterior.statistics)


def _last_restart(stream: Stream, rows: int) -> int:
    """The last row number up to ``rows`` at which a young stream starts afresh.

    For wide rows that is costly. It comes at the end of a chunk that more than doubles the rows,
    or that takes them past a power of 4.
    """
    if rows == stream.window.shape[1]:
        return rows
    if stream.prior.is_wide:
        before, now = ((count.bit_length() + 1) // 2 for count in (stream.filled, rows))
        return rows if now > before or rows > 2 * stream.filled else 0
    return rows - rows % RESTART_EVERY if rows > RESTART_EVERY else 1 << (rows.bit_length() - 1)


def _absorbed(
    stream: Stream, x: Tensor, weights: Tensor, settings: Settings, refine: bool
) -> Summary:
    if stream.prior.is_wide:
        return windows.absorb(stream.prior, stream.statistics, x, weights, settings)
    return single_pass.absorb(stream.prior, stream.statistics, x, weights, settings, not refine)[0]


def _enqueue(stream: Stream, x: Tensor, weights: Tensor, decay: float) -> Stream:
    total = weights.sum(-1, keepdim=True)
    place = slice(stream.filled, stream.filled + x.shape[1])
    window, x = sparse.alike(stream.window, x, stream.prior.mean.shape[-1])
    window = window.clone()
    window_weights = stream.weights * decay**total
    window[:, place] = x
    window_weights[:, place] = weights * decay ** (total - running_sum(weights))
    past = stream.past.scaled(decay**total)
    seen = stream.seen + x.shape[1]
    return stream.replace(
        window=window, weights=window_weights, past=past, filled=place.stop, seen=seen
    )


def _rows(stream: Stream) -> Rows:
    x = stream.window[:, : stream.filled]
    weights = stream.weights[:, : stream.filled]
    # A stream that has met only padding still needs some weight for the algorithms to divide by.
    weights = torch.where(weights.sum(-1, keepdim=True) > 0, weights, 1e-15)
    return Rows.of(x.contiguous(), weights, bool(x.isnan().any()))


def _restart(
    stream: Stream, settings: Settings, refine: bool, generator: torch.Generator
) -> Stream:
    rows, prior = _rows(stream), stream.prior
    if settings.learn:
        columns = functools.cache(
            lambda: column_statistics(rows, not (prior.diagonal or prior.is_wide))
        )
        prior = prior if prior.is_wide else refresh_prior(prior, columns())
        stream = stream.replace(copies=typical_copies(rows, lambda: columns().rounding)[:, None])
    steady = settings.replace(decay=1.0)
    if not refine:
        empty = stream.past[:, :1].map(torch.zeros_like)
        statistics, _ = single_pass.advance(prior, empty, 0, *rows.load(), steady)
        return stream.replace(prior=prior, statistics=statistics)
    prior, statistics = fit_afresh(rows.discounted(stream.copies[:, 0]), prior, steady, generator)
    fresh = stream.replace(prior=prior, statistics=statistics.scaled(stream.copies))
    return _renumber(fresh, stream, rows) if stream.statistics.count.any(-1).all() else fresh


def _second_look(stream: Stream, settings: Settings, generator: torch.Generator) -> Stream:
    """Replace the clusters of a full window by those of a fresh fit, if they are more and better.

    Past rows cannot be shared out, so a cluster that slowly grows apart is held together by its
    past. A network that is trained towards the mixture grows apart just so slowly.
    """
    if stream.prior.is_wide:  # every window of such rows is searched afresh anyway
        return stream
    count = stream.statistics.count
    past = stream.past.widened(count.shape[1]).count[:, : count.shape[1]]
    is_resting = past > (1 - RESTING_SHARE) * count
    room = settings.max_clusters - int(is_resting.sum(-1).max())
    n_active = ((count > 0) & ~is_resting).sum(-1)
    if (room < SECOND_LOOK_GROWTH * n_active).all() or not n_active.all():
        return stream
    active = stream.statistics.scaled((~is_resting).double())
    faded = _rows(stream)
    x, weights = faded.load()
    rows = Rows.of(x, (weights > 0) / stream.copies, faded.missing)  # each row is whole evidence
    steady = settings.replace(decay=1.0, max_clusters=room)
    fresh = svdp.fit(rows, stream.prior, steady, generator)
    present = passes(unscored(stream.prior, active), rows, steady, 3)
    parted = rescale(merges.prune(fresh.statistics), active.count.sum(-1))
    is_more = (parted.count > 0).sum(-1) >= SECOND_LOOK_GROWTH * n_active
    is_better = is_more & (fresh.elbo > present.elbo + SECOND_LOOK_GAIN)
    if not is_better.any():
        return stream

    width = max(int((is_resting.sum(-1) + parted.count.shape[1]).max()), count.shape[1])
    resting = stream.statistics.scaled(is_resting.double()).widened(width)
    proposed = stream.replace(prior=fresh.prior, statistics=parted.widened(width))
    renumbered = _renumber(proposed, stream.replace(statistics=active), rows, resting.count > 0)
    statistics = renumbered.statistics.merge(resting)
    return stream.replace(
        prior=fresh.prior.where(is_better, stream.prior),
        statistics=statistics.where(is_better, stream.statistics.widened(width)),
    )


def _renumber(fresh: Stream, old: Stream, rows: Rows, is_taken: Tensor | None = None) -> Stream:
    """Move each fresh cluster to the slot of the old one that it shares most rows with.

    None moves to a slot that ``is_taken`` (S, K).
    """
    from scipy.optimize import linear_sum_assignment

    width = max(fresh.statistics.count.shape[1], old.statistics.count.shape[1])
    statistics = fresh.statistics.widened(width)
    x, weights = rows.load()
    after, before = (
        posterior_predictive(prior, summary, None).scores(x, rows.missing).softmax(1)
        for prior, summary in [
            (fresh.prior, statistics),
            (old.prior, old.statistics.widened(width)),
        ]
    )
    overlap = (before * weights[:, None]) @ after.mT
    # Clusters without a predecessor take the lowest free slots.
    overlap -= (
        1e-9 * torch.arange(width, device=x.device)[:, None] * (statistics.count > 0)[:, None]
    )
    if is_taken is not None:
        overlap = overlap.masked_fill(is_taken[..., None] & (statistics.count > 0)[:, None], -1e12)
    slots = [linear_sum_assignment(table, maximize=True)[1].tolist() for table in overlap.cpu()]
    return fresh.replace(statistics=statistics.take(torch.tensor(slots, device=x.device)))


def _refine(stream: Stream, settings: Settings, generator: torch.Generator) -> Stream:
    rows, prior = _rows(stream), stream.prior
    statistics = clusters_to_report(stream, settings, True).scaled(1 / stream.copies)
    past = stream.past.widened(statistics.count.shape[1]).scaled(1 / stream.copies)
    distinct = rows.discounted(stream.copies[:, 0])
    if prior.is_wide:
        prior, statistics = windows.revisit(distinct, prior, statistics, past, settings, generator)
        return stream.replace(prior=prior, statistics=statistics.scaled(stream.copies))
    if settings.learn:  # a column that was constant or coarse at first need not stay so
        prior = refine_rounding(prior, column_statistics(rows, not prior.diagonal))
    posterior = search.run(
        unscored(prior, statistics.widened(past.count.shape[1]), past),
        distinct,
        settings,
        generator,
        WINDOW_ROUNDS,
        until=lambda _, after: after.failures > 0,
    )
    statistics = merges.prune(posterior.statistics).scaled(stream.copies)
    return stream.replace(prior=posterior.prior, statistics=statistics)
