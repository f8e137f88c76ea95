"""A stream's two moves: a step for each batch, and now and then a search.

In a step, each row joins its likeliest cluster, and the nearest cell within that. Rows that fit no
cluster found one together. A step has static shapes, and never waits for the host.

A search groups the cells anew, learns the prior, and joins the closest cells to make room. It comes
often at first, and later at a fixed interval.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.ops import scoring
from torchbayes.core import draws, linalg, ragged
from torchbayes.core.records import Record
from torchbayes.core.special import TINY, running_sum
from torchbayes.data.columns import column_statistics
from torchbayes.data.copies import typical_copies
from torchbayes.data.projection import WIDE
from torchbayes.data.rows import Rows
from torchbayes.families import Family, NormalLowRank, Statistics, Summary, defaults
from torchbayes.families.gaussian.normal_tied import NormalTied
from torchbayes.families.low_rank.sketch import Sketch
from torchbayes.inference.novelty.calibration import Calibration, kept_share
from torchbayes.inference.novelty.scores import Score
from torchbayes.inference.predictive import Mixture, log_density, posterior_predictive
from torchbayes.inference.stream import cells as by_cell
from torchbayes.inference.stream import hints, narrow, wide
from torchbayes.inference.stream.cells import STRAY, TURNOVER, URGENT, Cells
from torchbayes.inference.stream.trees import Live
from torchbayes.inference.variational.elbo import Settings

#: A stream has four cells for each cluster that it may have, within these bounds.
CELL_COUNTS = (256, 512)
#: It has fewer, down to the second number, where their statistics would have more than the first.
MOST_NUMBERS, FEWEST_CELLS = 2**22, 32
#: So many rows of a step must prefer a new cluster for one to be born.
FOUNDERS = 4
#: Searches come whenever the rows double up to so many, and then whenever they grow fourfold.
DOUBLING_ROWS = 128
#: The most rows of a step.
LONGEST_STEP = 1024
#: A column that is all but constant within the clusters counts as if it varied by this share.
LEAST_SHARE = 0.01


@dataclass(eq=False)
class Stream(Record):
    """The state of S streams.

    Attributes:
        prior: (S, 1).
        statistics: (S, K). A cluster keeps its place for as long as it lives.
        total: (S,), the faded weight of all rows, of which strays are in no cluster.
        seen: the number of rows so far.
        calibration: from the rows' scores before they were learned.
        cells: None for the exact single pass, and until there are any.
    """

    prior: Family
    statistics: Summary
    total: Tensor
    seen: int
    calibration: Calibration
    cells: Cells | None = None

    @classmethod
    def of(cls, prior: Family, statistics: Summary, seen: int) -> Stream:
        total = statistics.count.sum(1)
        return cls(prior, statistics, total, seen, Calibration.empty(len(total), total))

    def reported(self) -> Summary:
        """The clusters, among which the strays' weight is shared."""
        return self.statistics.scaled(self.inflation())

    def inflation(self) -> Tensor:
        return self.total[:, None] / self.statistics.count.sum(1, keepdim=True).clamp(min=TINY)

    def density(self, settings: Settings) -> Mixture:
        return posterior_predictive(self.prior, self.statistics, settings.partition)

    def without_rows(self) -> Stream:
        return self.replace(cells=self.cells and self.cells.without_rows())


class Schedule(NamedTuple):
    """When things happen, by the number of rows so far. ``window`` rows lie between searches."""

    window: int

    def step_length(self, seen: int, n_cells: int) -> int:
        """No step much more than doubles the rows."""
        return max(min(seen, LONGEST_STEP, self.window), n_cells // 2)

    def is_search_due(self, before: int, after: int) -> bool:
        return after >= self._around(before)[1]

    def quota(self, before: int, after: int, n_cells: int) -> int:
        """The cells that these rows may found, so that the free ones last until the next search."""
        last, following = self._around(before)
        n_free, interval = n_cells // TURNOVER - 2 * URGENT, following - last
        return n_free * (after - last) // interval - n_free * (before - last) // interval

    def _around(self, seen: int) -> tuple[int, int]:
        """The numbers of rows at which the last search was due, and the next one is."""
        last = seen - seen % self.window
        if last:
            return last, last + self.window
        following = 1
        while following <= seen:
            last, following = following, following * (2 if following < DOUBLING_ROWS else 4)
        return last, min(following, self.window)


class Course(NamedTuple):
    """What stays fixed in a stream.

    Attributes:
        width: the number of places, or None for a few more than are used.
        keeps_shapes: whether low-rank clusters change their shapes only in a search, which makes a
            step several times as cheap.
    """

    settings: Settings
    schedule: Schedule
    width: int | None = None
    keeps_shapes: bool = False


class Advanced(NamedTuple):
    """The ``stream`` and its ``density`` after some rows, and what any search found."""

    stream: Stream
    density: Mixture
    #: (S,), the mean over the last rows that were scored before they were learned.
    log_density: Tensor | None
    has_searched: bool
    is_crowded: bool


def cell_count(prior: Family, max_clusters: int) -> int:
    wanted = max(min(4 * max_clusters, CELL_COUNTS[1]), CELL_COUNTS[0], 2 * max_clusters)
    if prior.is_wide:
        return wanted
    numbers = sum(value.numel() for value in prior.empty((1, 1)).tensors())
    return min(wanted, max(MOST_NUMBERS // numbers, FEWEST_CELLS))


def with_cells(stream: Stream, x: Tensor, size: int) -> Stream:
    """A stream that had no cells, with one for each cluster. ``x`` (S, N, D) is complete."""
    prior, statistics = stream.prior, stream.statistics
    size = max(size, 2 * statistics.count.shape[1] * bool(stream.seen))
    cells = Cells.empty(prior, by_cell.features(prior, x).mean(1, keepdim=True), size)
    if not stream.seen:
        return stream.replace(cells=cells)
    sets, width = statistics.count.shape
    parts = prior.posterior(statistics).predictive()
    generator = draws.new_generator(0, 0, x.device)
    drawn = torch.stack([by_cell.features(prior, parts.sample(generator)) for _ in range(16)])
    points, count = drawn.median(0).values, statistics.count
    variances = (drawn - points).square().median(0).values / 0.45  # the median of a chi-squared
    within = (count[:, None] @ variances)[:, 0]
    if isinstance(prior, NormalLowRank):
        colour = linalg.invert_lower(prior.whiten[:, 0])
        points, within = parts.locations(), colour @ colour.mT * count.sum(1)[:, None, None]
    elif isinstance(statistics, Statistics):
        points = statistics.mean
    else:
        points = drawn.mean(0)
    pad = torch.nn.functional.pad
    cells = cells.replace(
        labels=torch.arange(size, device=x.device).clamp(max=width - 1).expand(sets, -1),
        count=pad(count, (0, size - width)),
        squares=pad(count * count.clamp(max=1), (0, size - width)),
        points=pad(points - cells.origin, (0, 0, 0, size - width)),
        within=within,
        statistics=cells.statistics and statistics.widened(size),
    )
    cells = cells.replace(scales=_scales(prior, cells, width))
    spread = count * (variances * cells.scales.square()).sum(2)
    return stream.replace(cells=cells.replace(spread=pad(spread, (0, size - width))))


def advance(
    stream: Stream,
    density: Mixture,
    x: Tensor,
    weights: Tensor,
    course: Course,
    calibrated_at: int | None,
) -> Advanced:
    """Take in complete rows (S, N, D) with ``weights`` (S, N), given the stream's ``density``.

    Unless ``calibrated_at``, the number of rows at which that last happened, is None, the rows'
    scores go to the calibration.
    """
    assert stream.cells is not None
    settings, schedule, n_cells = course.settings, course.schedule, stream.cells.size
    mean_density, has_searched, is_crowded = None, False, False
    while x.shape[1]:
        before, length = stream.seen, schedule.step_length(stream.seen, n_cells)
        part, x = x[:, :length], x[:, length:]
        masses, weights = weights[:, :length], weights[:, length:]
        after = before + part.shape[1]
        if before and calibrated_at is not None:
            stream, mean_density = calibrated(
                stream, density, part, masses, calibrated_at, settings.decay
            )
            calibrated_at = after
        quota = schedule.quota(before, after, n_cells)
        stream = step(stream, part, masses, density, course, quota)
        prior, statistics = stream.prior, stream.statistics
        if schedule.is_search_due(before, after):
            (stream, is_crowded), has_searched = search(stream, course), True
        elif (
            course.keeps_shapes
            and isinstance(prior, NormalLowRank)
            and isinstance(statistics, Sketch)
        ):
            density = wide.moved_density(density, prior, statistics, settings.partition)
            continue
        density = stream.density(settings)
    return Advanced(stream, density, mean_density, has_searched, is_crowded)


def calibrated(
    stream: Stream, density: Mixture, x: Tensor, weights: Tensor, last: int, decay: float
) -> tuple[Stream, Tensor]:
    """The stream with the scores of rows that it is about to learn, and their mean log density.

    It had seen ``last`` rows when it last took scores.
    """
    if stream.prior.is_wide and linalg.can_sync(x):  # free places cost as much as any
        density = density.without_free_places()
    densities = density.by_row(x, False, log_density)
    scores = Score.of(density).given_densities(x, densities)
    kept = kept_share(last, stream.seen + x.shape[1], decay)
    mean = torch.linalg.vecdot(densities, weights) / weights.sum(1).clamp(min=TINY)
    return stream.replace(calibration=stream.calibration.updated(scores, weights, kept)), mean


def choose(stream: Stream, scores: Tensor, weights: Tensor, settings: Settings) -> Tensor:
    """Each row's cluster (S, N), from ``scores`` (S, K + 1, N), whose last is a new one's."""
    width = scores.shape[1] - 1
    labels = scores.argmax(1)
    is_novel = labels == width
    is_free, place = (stream.statistics.count[:, : settings.max_clusters] == 0).max(1, keepdim=True)
    is_born = is_free & ((is_novel * weights).sum(1, keepdim=True) >= FOUNDERS)
    return torch.where(is_novel, torch.where(is_born, place, STRAY), labels)


def step(
    stream: Stream, x: Tensor, weights: Tensor, guide: Mixture | Tensor, course: Course, quota: int
) -> Stream:
    """Take in complete rows (S, N, D), by the stream's density or by their labels (S, N)."""
    prior, statistics, cells, total = stream.prior, stream.statistics, stream.cells, stream.total
    assert cells is not None
    z = wide.whitened(prior, x) if isinstance(prior, NormalLowRank) else None
    if isinstance(guide, Tensor):
        labels = guide
    elif not stream.seen:
        labels = torch.zeros_like(weights, dtype=torch.int64)
    elif z is not None and course.keeps_shapes:
        labels = choose(stream, wide.centre_scores(guide, z), weights, course.settings)
    else:
        scores = scoring.all_scores(x, guide.components, guide.log_weights, False)
        labels = choose(stream, scores, weights, course.settings)

    decay = course.settings.decay
    units = weights.clamp(max=1)  # a heavier row stands for several
    if decay < 1:
        taken = running_sum(weights)
        fading, factor = decay ** (taken[:, -1:] - taken), decay ** taken[:, -1:]
        weights, units = weights * fading, units * fading
        cells, statistics, total = (
            cells.faded(factor),
            statistics.scaled(factor),
            total * factor[:, 0],
        )
    points = by_cell.features(prior, x) - cells.origin
    cells, places = by_cell.place(cells, points, weights, labels, quota)
    cells = by_cell.add(cells, points, weights, weights * units, places)
    labels = cells.labels.gather(1, places)
    counted, labels = weights * (labels != STRAY), labels.clamp(min=0)
    if z is not None and isinstance(statistics, Sketch):
        statistics = wide.absorbed(statistics, z, counted, labels, course.keeps_shapes)
    else:
        assert cells.statistics is not None
        added = by_cell.summarise(prior, x, weights, places, cells.size)
        cells = cells.replace(statistics=cells.statistics.merge(added))
        width = statistics.count.shape[1]
        statistics = statistics.merge(by_cell.summarise(prior, x, counted, labels, width))
    seen, total = stream.seen + x.shape[1], total + weights.sum(1)
    return stream.replace(statistics=statistics, cells=cells, total=total, seen=seen)


def search(stream: Stream, course: Course, regroups: bool = True) -> tuple[Stream, bool]:
    """The stream after a search, and whether it wants more clusters than it may have.

    Unless it ``regroups``, cells are only joined to make room.
    """
    prior, cells, settings, width = stream.prior, stream.cells, course.settings, course.width
    assert cells is not None
    cells = cells.replace(scales=_scales(prior, cells, stream.statistics.count.shape[1]))
    hinted, most = None, settings.max_clusters
    is_wide_and_tied = isinstance(prior, NormalTied) and cells.points.shape[-1] >= WIDE
    if regroups and hints.are_wanted(cells):
        hinted = hints.in_subspaces(cells, prior, settings, prior.is_wide or is_wide_and_tied)
        finer = _scales(prior, cells.replace(labels=hinted), hints.MOST_GROUPS)
        cells = cells.replace(scales=cells.scales.maximum(finer))
    streams = _on_host(cells, hinted)
    chosen, is_crowded = [one.labels for one in streams], [False]
    if regroups and prior.is_wide:
        chosen, is_crowded = wide.regroup(cells, streams, settings)
    elif regroups and is_wide_and_tied:
        assert isinstance(cells.statistics, Statistics)
        pooled = cells.replace(within=cells.statistics.scatter.sum(1))
        chosen, is_crowded = wide.regroup(pooled, streams, settings)
        prior = narrow.adapted_to(prior, cells, streams, chosen) if settings.learn else prior
    elif regroups:
        prior, copies = _from_single_rows(prior, cells, stream.seen, settings)
        is_mature = settings.decay < 1 and stream.seen > course.schedule.window * 3 // 2
        price = narrow.CHANGE_PRICE * is_mature
        prior, chosen, is_crowded = narrow.regroup(prior, cells, streams, copies, settings, price)
    if regroups:
        chosen = [one.without_small(own, most) for one, own in zip(streams, chosen, strict=True)]
        chosen = [one.numbered(own, most) for one, own in zip(streams, chosen, strict=True)]
    width = width or min(max(int(own.max()) for own in chosen) + 1 + FOUNDERS, most)
    pairs = list(zip(streams, chosen, strict=True))
    found = [[one.spread_out(own, cells.size), one.targets(own, cells.size)] for one, own in pairs]
    labels, targets = torch.from_numpy(np.array(found)).to(cells.count.device).unbind(1)
    earlier = None if course.keeps_shapes else cells.labels
    cells, statistics = cells.replace(labels=labels), stream.statistics
    if isinstance(prior, NormalLowRank) and isinstance(statistics, Sketch):
        if regroups:
            prior, statistics = wide.clusters(
                prior, statistics, cells, earlier, width, settings.learn
            )
    elif regroups:
        assert cells.statistics is not None
        statistics = by_cell.grouped(cells.statistics, labels, width)
    return stream.replace(prior=prior, statistics=statistics, cells=cells.joined(targets)), any(
        is_crowded
    )


def _scales(prior: Family, cells: Cells, width: int) -> Tensor:
    """One over each feature's spread (S, 1, F) within the clusters."""
    labels, count = cells.labels.clamp(min=0), cells.count * (cells.labels != STRAY)
    means = ragged.means(cells.points, count, labels, width)
    shares = (count / count.sum(1, keepdim=True).clamp(min=TINY))[:, None]
    squares = (cells.points - ragged.taken(means, labels)).square()
    between = shares @ squares
    inside = linalg.diagonal(cells.within) if cells.within.ndim == 3 else cells.within
    inside = inside[:, None] / cells.count.sum(1)[:, None, None].clamp(min=TINY)
    # A feature that is seldom active is measured by its size when it is.
    when_active = shares @ squares.square() / (3 * between).clamp(min=TINY)
    overall = shares @ (cells.points - shares @ cells.points).square()
    variances = (inside + between).maximum(when_active / 3) + LEAST_SHARE * overall * (
        inside + between < 1e-6 * overall
    )
    if prior.isotropic:
        variances = variances.mean(2, keepdim=True).expand_as(variances)
    is_varying = variances > 1e-24 * cells.origin.square() + 1e-200
    return torch.where(is_varying, variances.rsqrt(), 0.0)


def _on_host(cells: Cells, hinted: Tensor | None) -> list[Live]:
    """What the trees need, in one copy."""
    heaviest = cells.count.argmax(1, keepdim=True)
    points = (cells.points - ragged.taken(cells.points, heaviest)) * cells.scales
    columns = torch.stack(
        [
            cells.labels.double(),
            cells.count,
            cells.squares,
            cells.are_masses,
            cells.labels if hinted is None else hinted,
        ],
        1,
    )
    tables = torch.cat([columns, points @ points.mT], 1).cpu().numpy()
    return [Live.of(table, hinted is not None) for table in tables]


def _from_single_rows(
    prior: Family, cells: Cells, seen: int, settings: Settings
) -> tuple[Family, Tensor]:
    """A fresh prior, and how often (S, 1) a typical row is repeated, while the cells are rows."""
    copies = torch.ones_like(cells.count[:, :1])
    if not (settings.learn and isinstance(cells.statistics, Statistics)):
        return prior, copies
    weights = cells.count * cells.are_copies
    are_rows = (weights > 0).sum(1) > (cells.count > 0).sum(1) / 2
    are_rows &= weights.sum(1) > cells.count.sum(1) / 2
    if not are_rows.any():
        return prior, copies
    rows = Rows.of(cells.statistics.mean, weights.where(are_rows[:, None], cells.count))
    columns = column_statistics(rows, not prior.diagonal)
    copies = typical_copies(rows, lambda: columns.rounding).where(are_rows, 1.0)[:, None]
    return defaults.refresh_prior(prior, columns).where(are_rows, prior), copies
