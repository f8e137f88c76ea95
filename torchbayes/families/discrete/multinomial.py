"""Rows of counts that share a total, such as the words of a document."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, repeatable
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import sparse
from torchbayes.families.base import as_double, checked
from torchbayes.families.components import Components, Observation
from torchbayes.families.discrete import base
from torchbayes.families.discrete.base import IMPOSSIBLE, DiscreteFamily, Totals

#: Longer rows are hashed to this many features for proposals and neighbour graphs.
HASHED = 128


class Cells(NamedTuple):
    """The nonzero cells (E,) of S * N rows: each one's row, its member * V + column, its count."""

    row: Tensor
    word: Tensor
    value: Tensor
    shape: torch.Size

    @classmethod
    def of(cls, x: Tensor, leading: torch.Size, words: int) -> Cells:
        """Of dense or packed rows (..., N, ...), broadcast against the batch shape ``leading``."""
        x = x.expand(*torch.broadcast_shapes(x.shape[:-2], leading), -1, -1)
        row, column, count = sparse.entries(x.flatten(0, -2), words)
        return cls(row, row // max(x.shape[-2], 1) * words + column, count.double(), x.shape[:-1])

    def by_row(self, values: Tensor) -> Tensor:
        """Sums (..., N, *rest) of ``values`` (E, *rest) over each row's cells."""
        sums = values.new_zeros(self.shape.numel(), *values.shape[1:])
        return repeatable.index_add(sums, 0, self.row, values).view(*self.shape, *values.shape[1:])

    def table(self, values: Tensor) -> Tensor:
        """Components' ``values`` (..., K, V) as a table (S * V, K) that ``word`` indexes."""
        return values.expand(*self.shape[:-1], -1, -1).mT.reshape(-1, values.shape[-2]).contiguous()

    def log_orders(self) -> Tensor:
        """Each row's log multinomial coefficient (..., N)."""
        return (self.by_row(self.value) + 1).lgamma() - self.by_row((self.value + 1).lgamma())


def _totals(x: Tensor, responsibilities: Tensor, words: int) -> Totals:
    cells = Cells.of(x, responsibilities.shape[:-2], words)
    leading = cells.shape[:-1]
    width = responsibilities.shape[-2]
    weights = responsibilities.double().expand(*leading, -1, -1)
    each = weights.mT.reshape(-1, width).index_select(0, cells.row) * cells.value[:, None]
    total = repeatable.index_add(
        each.new_zeros(leading.numel() * words, width), 0, cells.word, each
    )
    constant = (weights @ cells.log_orders()[..., None])[..., 0]
    return Totals(weights.sum(-1), total.view(*leading, words, width).mT.contiguous(), constant)


@dataclass(eq=False)
class Multinomials(Components):
    """Rows given their totals, with ``logits`` (..., K, V). Samples total about ``length``."""

    logits: Tensor
    length: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        cells = Cells.of(x, self.length.shape[:-1], self.logits.shape[-1])
        starts = torch.searchsorted(cells.row, torch.arange(cells.shape.numel(), device=x.device))
        linear = torch.nn.functional.embedding_bag(
            cells.word, cells.table(self.logits), starts, mode="sum", per_sample_weights=cells.value
        )
        return (linear.unflatten(0, cells.shape) + cells.log_orders()[..., None]).mT.contiguous()

    def sample(self, generator: Generator | None) -> Tensor:
        return torch.poisson(self.marginal_moments()[0], generator)

    def marginal_moments(self) -> tuple[Tensor, Tensor]:
        mean = self.length[..., None] * self.logits.softmax(-1)
        return mean, mean

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.marginal_moments()[0]
        return mean, torch.diag_embed(mean)

    def observe(self, x: Tensor) -> Observation:
        return ObservedWords(self, x)

    def kept_log_prob(self, x: Tensor, log_share: Tensor) -> Tensor:
        """``log_prob`` among the observed columns, which have this share (S, K, N) of the whole."""
        return self.log_prob(x) - x.sum(-1).unsqueeze(-2) * log_share

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        return shape.numel() * dim if missing else max(shape.numel() * dim // 32, shape.numel())


@dataclass(eq=False)
class DirichletMultinomials(Multinomials):
    """The same with probabilities ~ Dirichlet(``strength`` (..., K) * exp(logits))."""

    strength: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        return self._log_prob(x, self.strength[..., None])

    def kept_log_prob(self, x: Tensor, log_share: Tensor) -> Tensor:
        return self._log_prob(x, self.strength[..., None] * log_share.exp())

    def sample(self, generator: Generator | None) -> Tensor:
        logits = draws.log_dirichlet(self.strength[..., None] * self.logits.exp(), generator)
        return Multinomials(logits, self.length).sample(generator)

    def _log_prob(self, x: Tensor, strength: Tensor) -> Tensor:
        cells = Cells.of(x, self.length.shape[:-1], self.logits.shape[-1])
        own = cells.table(self.strength[..., None] * self.logits.exp())[cells.word]
        ways = cells.by_row((own + cells.value[:, None]).lgamma() - own.lgamma()).mT
        total = cells.by_row(cells.value).unsqueeze(-2)
        return (
            ways
            + strength.lgamma()
            - (strength + total).lgamma()
            + cells.log_orders().unsqueeze(-2)
        )


class ObservedWords(Observation):
    """The observed cells are multinomial among themselves; the rest are negative multinomial."""

    def __init__(self, components: Multinomials, x: Tensor) -> None:
        self.missing = x.isnan()
        self.x = x.double().nan_to_num(0.0)
        self.chances = components.logits.softmax(-1)
        self.share = (self.chances @ (~self.missing).double().mT).clamp(min=1e-100)
        self.log_prob = components.kept_log_prob(self.x, self.share.log())

    def summarise(self, responsibilities: Tensor) -> Totals:
        seen = _totals(self.x, responsibilities, self.x.shape[-1])
        lengths = responsibilities * self.x.sum(-1).unsqueeze(-2) / self.share
        return seen.replace(total=seen.total + self.chances * (lengths @ self.missing.double()))

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        labels = labels.clamp(min=0).long()
        share = self.share.gather(1, labels[:, None])[:, 0]
        length = draws.gamma(self.x.sum(-1).clamp(min=1).expand_as(share), generator) / share
        rates = length[..., None] * self.chances.take_along_dim(labels[..., None], 1)
        return torch.where(self.missing, torch.poisson(rates, generator), self.x)


class DirichletMultinomial(DiscreteFamily):
    """A row of counts is multinomial given its total, with p ~ Dirichlet(concentration).

    Rows may be sparse. Their totals are not modelled; samples take the component's mean total.

    Args:
        concentration: (*batch, V), positive.

    Examples:
        >>> import torchbayes as tb
        >>> prior = tb.DirichletMultinomial([1.0, 1.0, 1.0])
        >>> prior.posterior(prior.statistics([[4, 0, 1]])).concentration.tolist()
        [5.0, 1.0, 2.0]
    """

    concentration: Tensor
    length: Tensor

    def __init__(self, concentration: UserNumbers) -> None:
        self.concentration = checked("concentration", concentration, 0)
        if self.concentration.ndim == 0:
            raise ValueError("concentration must have shape (*batch, V), an entry for each column.")
        self.length = torch.ones_like(self.concentration[..., 0])

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The expected row (*batch, V)."""
        return self.concentration * (self.length / self.concentration.sum(-1))[..., None]

    def total_shape(self) -> tuple[int, ...]:
        return (self.concentration.shape[-1],)

    def summarise(self, x: Tensor, responsibilities: Tensor) -> Totals:
        return _totals(x, responsibilities, self.concentration.shape[-1])

    def posterior(self, statistics: Totals) -> Self:
        length = (statistics.total.sum(-1) + 1e-9 * self.length) / (statistics.count + 1e-9)
        return self.unchecked(concentration=self.concentration + statistics.total, length=length)

    def log_marginal(self, statistics: Totals) -> Tensor:
        return base.dirichlet_evidence(self.concentration, statistics.total) + statistics.constant

    def predictive(self) -> DirichletMultinomials:
        strength = self.concentration.sum(-1)
        logits = (self.concentration / strength[..., None]).log()
        return DirichletMultinomials(logits, self.length, strength)

    def expected(self) -> Multinomials:
        return Multinomials(base.expected_log(self.concentration), self.length)

    def draw(self, generator: Generator | None = None) -> Multinomials:
        drawn = draws.log_dirichlet(self.concentration, generator)
        return Multinomials(drawn.clamp(min=IMPOSSIBLE), self.length)

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Roots of the shares, whose distance is Hellinger's, with columns hashed if many."""
        words = self.concentration.shape[-1]
        row, column, count = sparse.entries(x.flatten(0, 1), words)
        root = count.sqrt()
        z = x.new_zeros(x.shape[:2].numel(), min(words, HASHED))
        if words > HASHED:
            hashed = draws.scramble(column + 1) >> 32
            column = hashed % HASHED
            root = root * (hashed // HASHED % 2 * 2 - 1)
        z = torch.nn.functional.normalize(z.index_put((row, column), root, accumulate=True), dim=-1)
        return z.unflatten(0, x.shape[:2]), z.new_full((len(x), 1, z.shape[-1]), 1e-3)

    def nearness(self, statistics: Totals) -> Tensor:
        typical = torch.nn.functional.normalize(statistics.total, p=1, dim=-1)
        return self.posterior(statistics).expected().logits @ typical.mT

    def check(self, x: Tensor, names: Sequence[str]) -> None:
        _, column, count = sparse.entries(x.flatten(0, -2), self.concentration.shape[-1])
        for place in ((count < 0) | (count % 1 > 0)).nonzero()[:1, 0]:
            base.require_counts(count[place, None], [names[int(column[place])]])

    def _rows(self, x: UserRows) -> Tensor:
        if sparse.is_sparse(x) and x.shape[-1] == self.concentration.shape[-1]:
            return as_double(sparse.pack(x))
        return super()._rows(x)
