"""What a pass over the rows takes and gives, on every back end."""

from __future__ import annotations

from typing import NamedTuple

from torch import Generator, Tensor

from torchbayes.families import Summary


class Drawing(NamedTuple):
    """How each row draws one label, in place of being shared. See ``ops.assign.assign``."""

    keys: Tensor
    preset: Tensor | None
    generator: Generator | None
    scored: bool


class Assignment(NamedTuple):
    """The outcome of one pass.

    Attributes:
        statistics: (S, K), over all ranks.
        entropy: (S,) of the responsibilities and missing cells; for labels, their
            negative log probability.
        labels: (S, N) when drawn; -1 for rows of weight 0.
        completed: (S, N, D) when labels and missing cells were drawn.
        tail_sums: (S, K, 4) when the components are Student-t.
    """

    statistics: Summary
    entropy: Tensor
    labels: Tensor | None = None
    completed: Tensor | None = None
    tail_sums: Tensor | None = None
