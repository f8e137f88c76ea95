"""Preallocated stores of draws, thinned so that their size stays bounded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core.records import Record
from torchbayes.families import Family, Summary
from torchbayes.families.gaussian.densities import Normals
from torchbayes.families.user_likelihood import Parameters
from torchbayes.inference.predictive import Mixture
from torchbayes.partitions import PartitionPrior


class Draw(Record):
    """What a sampler keeps of one iteration: some of these fields, or its traced values by name."""

    labels: Tensor
    count: Tensor
    has_rows: Tensor
    mixture: Mixture
    normals: Normals
    prior: Family
    statistics: Summary
    partition: PartitionPrior
    parameters: Parameters


@dataclass(eq=False)
class TraceBuffer(Record):
    """Every ``stride``-th draw, along the first dimension of ``draws``."""

    draws: Draw
    stride: int

    @classmethod
    def empty(cls, example: Draw, count: int, most: int) -> TraceBuffer:
        stride = math.ceil(count / most)
        length = math.ceil(count / stride)
        return cls(example.map(lambda value: value.new_zeros(length, *value.shape)), stride)

    def wants(self, index: int) -> bool:
        return index % self.stride == 0

    def written(self, index: int, draw: Draw) -> TraceBuffer:
        """Store a draw, in place unless it is larger than the draws. Zeros fill any gap."""

        def write(draws: Tensor, value: Tensor) -> Tensor:
            draws = grown(draws, (1, *value.shape))
            draws[index // self.stride] = grown(value, draws.shape[1:])
            return draws

        return TraceBuffer(self.draws.map(write, draw), self.stride)

    def first(self, count: int) -> Draw:
        return self.draws[: math.ceil(count / self.stride)]

    def lengthened(self, count: int, most: int) -> TraceBuffer:
        """A copy with room for ``count`` draws in all, thinned further if ``most`` demands it."""
        thinning = math.ceil(count / (self.stride * most))
        length = math.ceil(count / (self.stride * thinning))
        draws = self.draws.map(
            lambda value: grown(value[::thinning].clone(), (length, *value.shape[1:]))
        )
        return TraceBuffer(draws, self.stride * thinning)


def byte_size(draw: Draw) -> int:
    sizes: list[int] = []

    def measure(value: Tensor) -> Tensor:
        sizes.append(value.numel() * value.element_size())
        return value

    draw.map(measure)
    return sum(sizes)


def grown(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``value`` with zeros added, so that it is no smaller than ``shape``."""
    extra = [max(wanted - size, 0) for size, wanted in zip(value.shape, shape, strict=True)]
    if not any(extra):
        return value
    return torch.nn.functional.pad(value, [end for more in reversed(extra) for end in (0, more)])
