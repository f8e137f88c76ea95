"""Preallocated stores of draws, thinned so that their size stays bounded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core.records import Record


class Draw(Record):
    """Whatever a sampler keeps of one iteration, as ``Draw.unchecked(name=value, ...)``."""


@dataclass(eq=False)
class Reel(Record):
    """Every ``stride``-th draw, along the first dimension of ``frames``."""

    frames: Draw
    stride: int

    @classmethod
    def empty(cls, example: Draw, draws: int, most: int) -> Reel:
        stride = math.ceil(draws / most)
        length = math.ceil(draws / stride)
        return cls(example.map(lambda value: value.new_zeros(length, *value.shape)), stride)

    def wants(self, index: int) -> bool:
        return index % self.stride == 0

    def written(self, index: int, draw: Draw) -> Reel:
        """Store a draw, in place unless it is larger than the frames. Zeros fill any gap."""

        def write(frames: Tensor, value: Tensor) -> Tensor:
            frames = _grown(frames, (1, *value.shape))
            frames[index // self.stride] = _grown(value, frames.shape[1:])
            return frames

        return Reel(self.frames.map(write, draw), self.stride)

    def first(self, draws: int) -> Draw:
        return self.frames[: math.ceil(draws / self.stride)]

    def lengthened(self, draws: int, most: int) -> Reel:
        """A copy with room for ``draws`` in all, thinned further if ``most`` demands it."""
        thinning = math.ceil(draws / (self.stride * most))
        length = math.ceil(draws / (self.stride * thinning))
        frames = self.frames.map(
            lambda value: _grown(value[::thinning].clone(), (length, *value.shape[1:]))
        )
        return Reel(frames, self.stride * thinning)


def byte_size(draw: Draw) -> int:
    sizes: list[int] = []

    def measure(value: Tensor) -> Tensor:
        sizes.append(value.numel() * value.element_size())
        return value

    draw.map(measure)
    return sum(sizes)


def _grown(value: Tensor, shape: tuple[int, ...]) -> Tensor:
    extra = [max(wanted - size, 0) for size, wanted in zip(value.shape, shape, strict=True)]
    if not any(extra):
        return value
    return torch.nn.functional.pad(value, [end for more in reversed(extra) for end in (0, more)])
