"""What a fitted mixture says about rows: densities, responsibilities, samples and imputations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops import rescoring, scoring
from torchbayes.core import draws, linalg, products
from torchbayes.core.records import Record
from torchbayes.data.projection import MISSING, WIDE, Projection
from torchbayes.data.rows import chunk_length, spans
from torchbayes.families import Components, Family, Summary
from torchbayes.partitions import PartitionPrior


def log_density(scores: Tensor) -> Tensor:
    return scores.logsumexp(1)


def best_component(scores: Tensor) -> Tensor:
    return scores.argmax(1)


#: Reductions of the scores (S, K, N) that are operations, so that a kernel need not store those.
FUSED: dict[Callable[[Tensor], Tensor], Callable[..., Tensor]] = {
    log_density: rescoring.log_densities,
    best_component: scoring.best_components,
}


@dataclass(eq=False)
class Mixture(Record):
    """``components`` (S, K) with ``log_weights`` (S, K); -inf marks an unused place.

    With a ``projection``, the components describe the projected rows.
    """

    components: Components
    log_weights: Tensor
    projection: Projection | None = None

    def scores(self, x: Tensor, missing: bool) -> Tensor:
        """Log weight plus log density (S, K, N) of rows (S, N, D), missing cells integrated out."""
        if self.projection is None:
            return self.components.scores(x, self.log_weights, missing)
        is_empty = x.isnan().all(-1, keepdim=True) if missing else None
        if is_empty is not None:
            x = x.masked_fill(is_empty, 0)
            if x.isnan().any():
                raise ValueError(MISSING)
        with torch.autocast(x.device.type, enabled=False):
            densities = self.components.log_prob(self.projection(x))
        if is_empty is not None:
            densities = densities.masked_fill(is_empty.mT, 0)
        return densities + self.log_weights[..., None]

    def by_row(self, x: Tensor, missing: bool, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """``reduce`` of the scores, chunk by chunk, joined along dimension 1."""
        if self.projection is None and reduce in FUSED:
            return FUSED[reduce](x, self.components, self.log_weights, missing)
        # Points of length 1 lose nothing that matters in float32, which is twice as fast.
        unit = self.projection is not None and self.projection.cosine and x.shape[-1] >= WIDE
        dtype = (
            torch.promote_types(x.dtype, torch.float32)
            if unit and products.are_exact()
            else torch.float64
        )
        parts = [
            reduce(self.scores(chunk.to(dtype), missing)) for chunk in self._chunks(x, missing)
        ]
        return torch.cat(parts, 1)

    def without_free_places(self) -> Mixture:
        """The same density with fewer components. It waits to see which have weight."""
        slots = (self.log_weights > -1e20).any(0).nonzero().mT.expand(len(self.log_weights), -1)
        return self.replace(
            components=self.components.take(slots), log_weights=self.log_weights.gather(1, slots)
        )

    def sample(self, count: int, dim: int, generator: Generator | None) -> Tensor:
        """Rows (S, count, dim)."""
        members = len(self.log_weights)
        uniforms = draws.uniform(self.log_weights.new_empty(members, count), generator)
        return self.rows_of(draws.pick(self.log_weights.exp(), uniforms), dim, generator)

    def rows_of(self, slots: Tensor, dim: int, generator: Generator | None) -> Tensor:
        """A row (S, N, dim) from each of the components ``slots`` (S, N)."""
        members, count = slots.shape
        parts = spans(count, chunk_length(members * dim * min(dim, 1024), slots.device))
        rows = [self.components.take(slots[:, part]).sample(generator) for part in parts]
        rows = rows if self.projection is None else list(map(self.projection.lifted, rows))
        return torch.cat([self.log_weights.new_empty(members, 0, dim), *rows], 1)

    def impute(self, x: Tensor, generator: Generator | None) -> Tensor:
        """Rows (S, N, D) with their missing cells drawn given the observed ones."""
        if not x.isnan().any():
            return x.double().expand(len(self.log_weights), -1, -1)
        if self.projection is not None:
            raise ValueError(MISSING)
        parts = []
        for chunk in self._chunks(x, True):
            seen = self.components.observe(chunk)
            scores = seen.log_prob + self.log_weights[..., None]
            labels = draws.categorical(scores, draws.uniform(scores[:, 0], generator), 1)
            parts.append(seen.impute(labels, generator))
        return torch.cat(parts, 1)

    def _chunks(self, x: Tensor, missing: bool) -> tuple[Tensor, ...]:
        cells = self.components.work_cells(self.log_weights.shape, x.shape[-1], missing)
        return x.split(chunk_length(cells, x.device), 1)


def posterior_predictive(
    prior: Family, statistics: Summary, partition: PartitionPrior | None
) -> Mixture:
    """The density of the next row; under ``partition`` it may found a new, last component."""
    if partition is None:
        log_weights = statistics.count.log()
    else:
        joining, log_new = partition.log_predictive(statistics.count)
        log_weights = torch.cat([joining, log_new[:, None]], 1)
    statistics = statistics.widened(log_weights.shape[1])
    if not (prior.is_wide and len(log_weights) == 1 and linalg.can_sync(log_weights)):
        return Mixture(prior.posterior(statistics).predictive(), log_weights.log_softmax(-1))
    # Wide components are costly, and the free places at the end are all alike.
    slots = torch.arange(log_weights.shape[1], device=log_weights.device)[None]
    first_free = int((slots * (statistics.count > 0)).max()) + 1
    components = prior.posterior(statistics[:, : first_free + 1]).predictive()
    if first_free + 1 < slots.shape[1]:
        components = components.take(slots.clamp(max=first_free))
    return Mixture(components, log_weights.log_softmax(-1))


def posterior_draw(prior: Family, statistics: Summary, generator: Generator | None) -> Mixture:
    """One draw of the occupied clusters' parameters and weights."""
    components = prior.posterior(statistics).draw(generator)
    return Mixture(components, draws.log_dirichlet(statistics.count, generator))
