"""What a pass over the rows takes and gives, on every back end."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from torch import Generator, Tensor

from torchbayes.families import Summary
from torchbayes.partitions import PartitionPrior

#: In the single pass, a row of weight w is met ceil(w) times, up to this many, with an equal part
#: of w each time.
REPEATS = 64
#: Up to this many rows a kernel makes several split-merge proposals in the time of one otherwise.
FUSED_ROWS = 4000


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


class Summed(NamedTuple):
    """The statistics of ``labels``; with their log ``evidence`` (S,) they are in order of size."""

    statistics: Summary
    labels: Tensor
    evidence: Tensor | None = None


class SinglePassRules(Protocol):
    """What Lin's single pass needs of a fit's settings."""

    @property
    def partition(self) -> PartitionPrior: ...

    @property
    def birth_threshold(self) -> float: ...

    @property
    def decay(self) -> float: ...

    @property
    def max_clusters(self) -> int: ...

    @property
    def minibatch(self) -> int | None: ...
