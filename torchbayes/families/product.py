"""Independent blocks of columns, each with a family of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Generic, Self, TypeVar

import torch
from torch import Generator, Tensor

from torchbayes.core import constants
from torchbayes.core.aliases import UserObject
from torchbayes.core.records import Record
from torchbayes.families.base import Family
from torchbayes.families.components import Components, Observation
from torchbayes.families.summary import Summary


def _select(values: Tensor, places: Sequence[int], dim: int) -> Tensor:
    return values.index_select(dim, constants.indices(tuple(places), values))


B = TypeVar("B", bound=Record)


class Blocks(Record, Generic[B]):
    """A record with a field ``block_i`` for each block, and their ``columns`` if it needs them."""

    #: Positions, or a user's names until the prior has met the data.
    columns: list[list[UserObject]]

    @classmethod
    def of(cls, blocks: Sequence[Record], **fields: object) -> Self:
        """An instance with these ``blocks`` and further ``fields``."""
        return cls.unchecked(**{f"block_{i}": block for i, block in enumerate(blocks)}, **fields)

    @property
    def blocks(self) -> list[B]:
        """The record of each block, in order."""
        return [value for name, value in vars(self).items() if name.startswith("block_")]

    def split(self, x: Tensor) -> list[tuple[B, Tensor]]:
        """Each block with its columns of ``x`` (..., D)."""
        if any(isinstance(column, str) for places in self.columns for column in places):
            raise ValueError("This Product names its columns; fit it to a data frame first.")
        return [
            (block, _select(x, places, -1))
            for block, places in zip(self.blocks, self.columns, strict=True)
        ]

    def joined(self, parts: Sequence[Tensor], dim: int = -1) -> Tensor:
        """The blocks' values, with their columns back in order."""
        whole = torch.cat(list(parts), dim)
        listed = [c for places in self.columns for c in places]
        if any(isinstance(column, str) for column in listed):
            return whole
        return _select(whole, sorted(range(len(listed)), key=listed.__getitem__), dim)

    def joined_moments(self, moments: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """The mean (..., D) and the block-diagonal covariance (..., D, D)."""
        means, covariances = zip(*moments, strict=True)
        total = sum(map(len, self.columns))
        start = 0
        rows = []
        for part in covariances:
            rows.append(torch.nn.functional.pad(part, (start, total - start - part.shape[-1])))
            start += part.shape[-1]
        return self.joined(means), self.joined([self.joined(rows, -2)])


class ProductSummary(Blocks[Summary], Summary):
    @classmethod
    def of_parts(cls, parts: Sequence[Summary]) -> Self:
        return cls.of(parts, count=parts[0].count)

    def merge(self, other: Self) -> Self:
        return self.of_parts([a.merge(b) for a, b in zip(self.blocks, other.blocks, strict=True)])

    def scaled(self, factor: Tensor) -> Self:
        return self.of_parts([block.scaled(factor) for block in self.blocks])

    def grouped(self, labels: Tensor, width: int) -> Self:
        return self.of_parts([block.grouped(labels, width) for block in self.blocks])

    def without_residue(self) -> Self:
        return self.of_parts([block.without_residue() for block in self.blocks])


class ProductComponents(Blocks[Components], Components):
    def log_prob(self, x: Tensor) -> Tensor:
        return _total([block.log_prob(part) for block, part in self.split(x)])

    def sample(self, generator: Generator | None) -> Tensor:
        return self.joined([block.sample(generator) for block in self.blocks])

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.joined_moments([block.moments() for block in self.blocks])

    def observe(self, x: Tensor) -> Observation:
        return ProductObservation(self, x.double())

    def work_cells(self, shape: torch.Size, dim: int, missing: bool) -> int:
        pairs = zip(self.blocks, self.columns, strict=True)
        return max(block.work_cells(shape, len(places), missing) for block, places in pairs)


class ProductObservation(Observation):
    def __init__(self, components: ProductComponents, x: Tensor) -> None:
        self.components = components
        self.parts: list[Observation] = [block.observe(own) for block, own in components.split(x)]
        self.log_prob = _total([part.log_prob for part in self.parts])

    def summarise(self, responsibilities: Tensor) -> Summary:
        return ProductSummary.of_parts([part.summarise(responsibilities) for part in self.parts])

    def entropy(self) -> Tensor | float:
        return sum(part.entropy() for part in self.parts)

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        return self.components.joined([part.impute(labels, generator) for part in self.parts])


class Product(Blocks[Family], Family[ProductSummary]):
    """Blocks of columns that are independent within a component.

    Args:
        families: ``{columns: family}``, where ``columns`` is a tuple of names or of positions.
            Every column of the data must be in exactly one block.

    Examples:
        >>> import torchbayes as tb
        >>> height, visits = tb.NormalGamma([170.0], 0.1, 2, 200), tb.GammaPoisson([1.0], 0.5)
        >>> tb.Product({"height": height, "visits": visits}).mean.tolist()
        [170.0, 2.0]
    """

    def __init__(self, families: Mapping[UserObject, Family]) -> None:
        if not isinstance(families, Mapping) or not families:
            raise TypeError("Product takes a dict such as {('a', 'b'): family, ('c',): family}.")
        self.columns = [[key] if isinstance(key, str | int) else list(key) for key in families]
        for part, family in zip(self.columns, families.values(), strict=True):
            if not isinstance(family, Family):
                raise TypeError(f"The columns {part} need a family, not {family!r}.")
            if family.mean.shape[-1] != len(part):
                raise ValueError(
                    f"The family of the columns {part} has {family.mean.shape[-1]} features; "
                    "give it one for each column."
                )
        batch = torch.broadcast_shapes(*(family.mean.shape[:-1] for family in families.values()))
        for index, family in enumerate(families.values()):
            setattr(self, f"block_{index}", _expanded(family, batch))

    @property
    def mean(self) -> Tensor:  # type: ignore[override]
        """The expected row (*batch, D)."""
        return self.joined([block.mean for block in self.blocks])

    @property
    def diagonal(self) -> bool:  # type: ignore[override]
        return all(block.diagonal for block in self.blocks)

    def for_columns(self, names: Sequence[str] | None, dim: int) -> Self:
        for column in (c for places in self.columns for c in places if isinstance(c, str)):
            if column not in (names or ()):
                raise ValueError(f"The prior names a column {column!r} that the data do not have.")
        columns = [
            [list(names or ()).index(c) if isinstance(c, str) else c for c in places]
            for places in self.columns
        ]
        listed = [column for places in columns for column in places]
        for place in [*range(dim), *listed]:
            if listed.count(place) != 1 or not 0 <= place < dim:
                label = repr(names[place]) if names and 0 <= place < dim else place
                raise ValueError(
                    f"Each of the {dim} columns must be in exactly one block of the Product, but "
                    f"column {label} is in {listed.count(place)}. Mend the blocks, or drop it."
                )
        return self.replace(columns=columns)

    def by_block(self, change: Callable[[Family, list[int]], Family]) -> Self:
        """This product with each block, given its columns, changed."""
        changed = [change(*pair) for pair in zip(self.blocks, self.columns, strict=True)]
        return self.of(changed, columns=self.columns)

    def empty(self, shape: tuple[int, ...]) -> ProductSummary:
        return ProductSummary.of_parts([block.empty(shape) for block in self.blocks])

    def summarise(self, x: Tensor, responsibilities: Tensor) -> ProductSummary:
        weights = responsibilities.to(x.dtype)
        return ProductSummary.of_parts([b.summarise(part, weights) for b, part in self.split(x)])

    def summarise_each(self, x: Tensor, weights: Tensor) -> ProductSummary:
        return ProductSummary.of_parts(
            [b.summarise_each(part, weights) for b, part in self.split(x)]
        )

    def posterior(self, statistics: ProductSummary) -> Self:
        return self.of(
            [b.posterior(part) for b, part in self._with(statistics)], columns=self.columns
        )

    def adapted(self, statistics: ProductSummary) -> Self:
        return self.of(
            [b.adapted(part) for b, part in self._with(statistics)], columns=self.columns
        )

    def log_marginal(self, statistics: ProductSummary) -> Tensor:
        return _total([b.log_marginal(part) for b, part in self._with(statistics)])

    def nearness(self, statistics: ProductSummary) -> Tensor:
        return _total([b.nearness(part) for b, part in self._with(statistics)])

    def predictive(self) -> ProductComponents:
        return ProductComponents.of([b.predictive() for b in self.blocks], columns=self.columns)

    def expected(self) -> ProductComponents:
        return ProductComponents.of([b.expected() for b in self.blocks], columns=self.columns)

    def draw(self, generator: Generator | None = None) -> ProductComponents:
        return ProductComponents.of([b.draw(generator) for b in self.blocks], columns=self.columns)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.joined_moments([block.moments() for block in self.blocks])

    def redrawn(
        self,
        drawn: Components,
        used: Tensor,
        statistics: ProductSummary,
        base: Self,
        generator: Generator | None,
    ) -> Self:
        assert isinstance(drawn, ProductComponents)
        parts = zip(self.blocks, drawn.blocks, statistics.blocks, base.blocks, strict=True)
        blocks = [
            block.redrawn(part, used, summary, first, generator)
            for block, part, summary, first in parts
        ]
        return self.of(blocks, columns=self.columns)

    def features(self, x: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        pairs = zip(self.split(x), self.columns, strict=True)
        z, rounding = zip(
            *(b.features(own, variance[..., c]) for (b, own), c in pairs), strict=True
        )
        return torch.cat(z, -1), torch.cat([part.expand(len(x), 1, -1) for part in rounding], -1)

    def n_parameters(self) -> float:
        return sum(block.n_parameters() for block in self.blocks)

    def check(self, x: Tensor, names: Sequence[str]) -> None:
        for (block, part), columns in zip(self.split(x), self.columns, strict=True):
            block.check(part, [names[column] for column in columns])

    def _with(self, statistics: ProductSummary) -> Iterator[tuple[Family, Summary]]:
        return zip(self.blocks, statistics.blocks, strict=True)


def _total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def _expanded(family: Family, batch: torch.Size) -> Family:
    batch_ndim = family.mean.ndim - 1
    return family.map(lambda value: value.expand(batch + value.shape[batch_ndim:]))
