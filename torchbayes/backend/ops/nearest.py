"""The pass for low-rank components: each row is scored against its few nearest ones alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import draws, linalg, repeatable
from torchbayes.core.records import stack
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
#: A row further out than this many times the usual squared distance counts as if it lay there.
FAR = 4.0


class Choice(NamedTuple):
    """Each row's (N,) best component, its log weight plus log density, and its squared distance."""

    labels: Tensor
    scores: Tensor
    distances: Tensor


def choose(z: Tensor, components: LowRankStudents, log_weights: Tensor) -> Choice:
    """For whitened rows (N, D) under one data set's components (K,)."""
    dim = z.shape[-1]
    listed = _shortlists(z, components, log_weights)
    distances = listed_distances(z, components, listed).double() / components.variance[listed]
    df = components.df[listed]
    peaks = log_weights + components.offset + student_constant(components.df, dim)
    scores = peaks[listed] - (df + dim) / 2 * torch.log1p(distances / df)
    best = scores.argmax(1, keepdim=True)
    return Choice(*(table.gather(1, best)[:, 0] for table in (listed, scores, distances)))


def trust(distances: Tensor, dim: int) -> Tensor:
    """How much (N,) each row counts towards its component's shape, by Huber's weights."""
    return (FAR * dim / distances).clamp(max=1)


def sketch(
    z: Tensor, labels: Tensor, weights: Tensor, trusted: Tensor, width: int, rank: int
) -> Sketch:
    """Statistics (width,) in which far rows count in full, but shape a component less."""
    statistics = sketch_by_label(z, labels, weights * trusted, width, rank)
    count = repeatable.index_add(weights.new_zeros(width), 0, labels, weights)
    return statistics.scaled(count / statistics.count.clamp(min=TINY))


@operation
def sketch_by_label(z: Tensor, labels: Tensor, weights: Tensor, width: int, rank: int) -> Sketch:
    """Statistics (width,) of rows (N, D) with ``labels`` and ``weights`` (N,)."""
    return Sketch.of_labelled(z, labels, weights, width, rank)


class Labelled(NamedTuple):
    """A batch of one data set's rows: completed (n, D), whitened, weighted and labelled."""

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
            own = x[owner]
            if rows.missing:
                one = slice(member, member + 1)
                own = completed(own, components[one], log_weights[one], generator)
            z = components[member].whitened(own)
            choice = choose(z, components[member], log_weights[member])
            yield member, Labelled(own, z, weights[owner], choice)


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
    return rows.reduce(totals[0][None] if members == 1 else stack(list(totals.values())))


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
    """Each row's (N, J) nearest occupied components, by their centres alone."""
    used = log_weights.isfinite().nonzero()[:, 0]
    if len(used) <= SHORTLIST:
        return used.expand(len(z), -1)
    centres = components.centre[used].to(z.dtype)
    half_squares = centres.square().sum(-1) / 2
    lists = []
    for part in spans(len(z), TABLE_CELLS // len(used)):
        gaps = linalg.times_transposed(z[part], centres).neg_().add_(half_squares)
        lists.append(least_places(gaps, SHORTLIST))
    return used[torch.cat(lists)]


@operation
def listed_distances(z: Tensor, components: LowRankStudents, listed: Tensor) -> Tensor:
    """Squared distances (N, J), before the division by the variance, one component at a time."""
    slots, order = listed.flatten().sort(stable=True)
    sizes = slots.bincount().tolist()
    centres = components.centre.to(z.dtype)
    parts = []
    for slot, listing in enumerate((order // listed.shape[1]).split(sizes)):
        if len(listing):
            directions = components.directions[slot].to(z.dtype).mT
            for rows in listing.split(TABLE_CELLS // (8 * z.shape[-1]) + 1):  # these stay in cache
                deviations = z.index_select(0, rows).sub_(centres[slot])
                along = torch.linalg.vector_norm(deviations @ directions, dim=1)
                parts.append(torch.stack([torch.linalg.vector_norm(deviations, dim=1), along]))
    whole, along = torch.cat(parts, 1).square_()
    return torch.empty_like(whole).index_put_((order,), whole - along).clamp_(min=0).view_as(listed)
