"""What the fit loop drives: an algorithm set up for one data set, and the state that it gives."""

from __future__ import annotations

from typing import Generic, TypedDict, TypeVar

from torch import Generator, Tensor

from torchbayes.data.frames import Kinds
from torchbayes.data.prepared import Data
from torchbayes.data.projection import Projection
from torchbayes.inference.novelty.calibration import Calibration

#: Quantities that are watched during a fit, by name.
Monitored = dict[str, Tensor]
S = TypeVar("S")


class Fit(TypedDict, total=False):
    """The fitted state that every model has; each adds its own results. The keys are saved."""

    batch: list[int]
    columns: list[str] | None
    n_rows: int
    n_features: int
    dtype: str
    seed: int
    #: What each column is, if some are not numbers.
    kinds: Kinds | None
    #: The map to the points that the model was fitted on, if they are not the rows themselves.
    projection: Projection | None
    #: Whether the rows were sparse.
    sparse: bool
    #: For a density, what turns a row's score into its novelty. None if no rows were held out.
    calibration: Calibration | None
    history: Monitored
    #: Whether each data set's fit (B,) ended because it had converged.
    converged: Tensor
    #: The warnings that the fit gave.
    notes: list[str]


class Algorithm(Generic[S]):
    """Steps over a state of type S. No method changes the model, or the state that it is given."""

    #: Whether it draws random numbers; if not, the global generator is left alone.
    random = True
    #: Whether one rank's state is enough to go on from.
    resumable = True
    #: The number of steps, if it is known beforehand.
    length: int | None = None
    #: The steps of its warm-up, if it is a sampler.
    warmup: int | None = None

    def __init__(self, data: Data) -> None:
        self.data = data

    def advice(self) -> list[str]:
        """Warnings about settings that do not suit the data, given before the work starts."""
        return []

    def can_continue(self, state: object) -> bool:
        """Whether a saved ``state`` is this algorithm's. If not, the run starts again."""
        return True

    def holds_rows(self, state: S) -> bool:
        """Whether the ``state`` would give rows away."""
        return False

    def start(self, generator: Generator) -> S:
        raise NotImplementedError

    def step(self, state: S, generator: Generator) -> tuple[S, Monitored]:
        raise NotImplementedError

    def done(self, state: S) -> bool:
        raise NotImplementedError

    def converged(self, state: S) -> Tensor | None:
        """Which data sets (B,) have converged so far, if each step can tell."""
        return None

    def finish(self, state: S, generator: Generator) -> Fit:
        """The results so far; they may list warnings under ``notes``."""
        raise NotImplementedError
