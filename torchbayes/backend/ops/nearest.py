"""The pass for low-rank components: each row is scored against its few nearest ones alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import draws, linalg, ragged
from torchbayes.core.records import concatenate
from torchbayes.core.selection import least_places
from torchbayes.core.special import TINY, student_constant
from torchbayes.data.rows import Rows, spans
from torchbayes.families.low_rank.densities import LowRankStudents
from torchbayes.families.low_rank.sketch import Sketch

#: Components that a row is scored against in full. They hold its best one 99 times in 100.
SHORTLIST = 8
#: Cells of the rows that are worked on at a time, and of a table of their distances.
BATCH_CELLS = 2**26
TABLE_CELLS = 2**21
#: The most rows in a tile.
TILE_ROWS = 256
#: A row further out than this many times the usual squared distance counts as if it lay there.
FAR = 4.0


class Choice(NamedTuple):
    """Each row's (S, N) best component, its log weight plus log density, and squared distance."""

    labels: Tensor
    scores: Tensor
    distances: Tensor


def choose(z: Tensor, components: LowRankStudents, log_weights: Tensor) -> Choice:
    """For whitened rows (S, N, D) under components (S, K)."""
    dim = z.shape[-1]
    listed = _shortlists(z, components, log_weights)
    slots = ragged.numbered(listed, log_weights.shape[1])
    together = components.replace(
        centre=components.centre.flatten(0, 1), directions=components.directions.flatten(0, 1)
    )
    distances = listed_distances(z.flatten(0, 1), together, slots.flatten(0, 1)).view_as(slots)
    distances = distances.double() / components.variance.flatten()[slots]
    df = components.df.expand_as(log_weights).flatten()[slots]
    peaks = log_weights + components.offset + student_constant(components.df, dim)
    scores = peaks.flatten()[slots] - (df + dim) / 2 * torch.log1p(distances / df)
    best = scores.argmax(2, keepdim=True)
    return Choice(*(table.gather(2, best)[..., 0] for table in (listed, scores, distances)))


def trust(distances: Tensor, dim: int) -> Tensor:
    """How much (S, N) each row counts towards its component's shape, by Huber's weights."""
    return (FAR * dim / distances).clamp(max=1)


def sketch(
    z: Tensor, labels: Tensor, weights: Tensor, trusted: Tensor, width: int, rank: int
) -> Sketch:
    """Statistics (S, width) in which far rows count in full, but shape a component less."""
    slots = ragged.numbered(labels, width).flatten()
    flat = sketch_by_label(
        z.flatten(0, 1), slots, (weights * trusted).flatten(), len(z) * width, rank
    )
    statistics = flat.map(lambda value: value.unflatten(0, (len(z), width)))
    count = ragged.sums(weights, labels, width)
    return statistics.scaled(count / statistics.count.clamp(min=TINY))


@operation
def sketch_by_label(z: Tensor, labels: Tensor, weights: Tensor, width: int, rank: int) -> Sketch:
    """Statistics (width,) of rows (N, D) with ``labels`` and ``weights`` (N,)."""
    return Sketch.of_labelled(z, labels, weights, width, rank)


class Labelled(NamedTuple):
    """A batch of one data set's rows: completed (1, n, D), whitened, weighted and labelled."""

    x: Tensor
    z: Tensor
    weights: Tensor
    choice: Choice

    def sketch(self, width: int, rank: int) -> Sketch:
        trusted = trust(self.choice.distances, self.z.shape[-1])
        return sketch(self.z, self.choice.labels, self.weights, trusted, width, rank)


def labelled(
    rows: Rows, components: LowRankStudents, log_weights: Tensor
) -> Iterator[tuple[int, Labelled]]:
    """This rank's rows under components (S, K), batch by batch and member by member."""
    owners = rows.owner_array(len(log_weights)) if rows.owners is None else rows.owners.tolist()
    generator = draws.new_generator(0, rows.offset, rows.device)
    for x, weights in rows.batches(BATCH_CELLS):
        for member, owner in enumerate(owners):
            own, one = x[owner], slice(member, member + 1)
            if rows.missing:
                own = completed(own, components[one], log_weights[one], generator)
            z = components[one].whitened(own[None])
            choice = choose(z, components[one], log_weights[one])
            yield member, Labelled(own[None], z, weights[owner, None], choice)


def assign_nearest(
    rows: Rows, components: LowRankStudents, log_weights: Tensor, rank: int
) -> Sketch:
    """The statistics (S, K), over all ranks, when each row joins its best component."""
    members, width = log_weights.shape
    totals: dict[int, Sketch] = {}
    for member, batch in labelled(rows, components, log_weights):
        added = batch.sketch(width, rank)
        totals[member] = totals[member].plus(added) if member in totals else added
    if not totals:
        return rows.reduce(Sketch.zeros((members, width), rank, components.centre))
    return rows.reduce(totals[0] if members == 1 else concatenate(list(totals.values())))


def completed(
    x: Tensor, components: LowRankStudents, log_weights: Tensor, generator: torch.Generator
) -> Tensor:
    """Rows (N, D) with their missing cells drawn from the best of the components (1, K)."""
    needy = x.isnan().any(-1).nonzero()[:, 0]
    if not len(needy):
        return x
    seen = components.observe(x[None, needy])
    labels = (seen.log_prob + log_weights[..., None]).argmax(1)
    return x.index_put((needy,), seen.impute(labels, generator)[0].to(x.dtype))


def _shortlists(z: Tensor, components: LowRankStudents, log_weights: Tensor) -> Tensor:
    """Each row's (S, N, J) nearest components, by their centres alone. Free places come last."""
    is_free = log_weights.isinf()
    n_used = int((~is_free).sum(1).max())
    if n_used <= SHORTLIST:
        used = is_free.int().argsort(dim=1, stable=True)[:, None, : max(n_used, 1)]
        return used.expand(-1, z.shape[1], -1)
    centres = components.centre.to(z.dtype)
    half_squares = (centres.square().sum(-1) / 2).masked_fill(is_free, torch.inf)[:, None]
    lists = []
    for part in spans(z.shape[1], TABLE_CELLS // log_weights.numel()):
        gaps = linalg.times_transposed(z[:, part], centres).neg_().add_(half_squares)
        lists.append(least_places(gaps.flatten(0, 1), SHORTLIST).unflatten(0, gaps.shape[:2]))
    return torch.cat(lists, 1)


@operation
def listed_distances(z: Tensor, components: LowRankStudents, listed: Tensor) -> Tensor:
    """Squared distances (N, J) of rows (N, D) from components (K,), before their variance.

    The rows that list a component are cut into tiles, so that all components take one product.
    """
    width, dim = components.centre.shape
    length = min(listed.numel() // (4 * width) + 8, TILE_ROWS)
    runs = ragged.Runs.of(listed.flatten(), width)
    n_tiles = (runs.sizes + length - 1) // length
    slots = torch.repeat_interleave(n_tiles)
    numbers = torch.arange(len(slots), device=z.device) - (n_tiles.cumsum(0) - n_tiles)[slots]
    places = length * numbers[:, None] + torch.arange(length, device=z.device)
    # A tile that is not full repeats its last pair.
    pairs = runs.rows(slots, places.minimum(runs.sizes[slots, None] - 1))
    rows = pairs // listed.shape[1]
    centres, directions = components.centre.to(z.dtype), components.directions.to(z.dtype)
    cells = TABLE_CELLS // 8 if linalg.can_sync(z) else BATCH_CELLS  # those stay in the cache
    lengths = []
    for part in spans(len(slots), cells // (length * dim)):
        deviations = z.index_select(0, rows[part].flatten()).view(-1, length, dim)
        deviations.sub_(centres[slots[part], None])
        along = torch.bmm(deviations, directions.index_select(0, slots[part]).mT)
        lengths.append(
            torch.stack([torch.linalg.vector_norm(v, dim=2) for v in (deviations, along)])
        )
    whole, along = torch.cat(lengths, 1).square_()
    distances = z.new_empty(listed.numel()).index_put_((pairs,), whole - along)
    return distances.clamp_(min=0).view_as(listed)
