"""The rows and prior that a mixture's chains run on."""

from __future__ import annotations

import copy
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.backend.ops.assignment import FUSED_ROWS
from torchbayes.core.records import R
from torchbayes.data import conditioning
from torchbayes.data.prepared import Data
from torchbayes.families import defaults
from torchbayes.inference.mcmc.sampling import C, Chains, SampledFit
from torchbayes.inference.priors import PriorChoice


def chains_for(given: int | None, data: Data) -> int:
    """On few rows a chain costs little, and four could all keep to one of two modes."""
    return given or (8 if data.rows.size <= FUSED_ROWS else 4)


class ChainSetup:
    """Members are chains of data sets: all of chain 0's, then all of chain 1's.

    Attributes:
        rows: complete in memory, with weights of 0 and 1.
        places: (B, N), the row that stands for each input row, or -1; None if they are the same.
        base: (B, 1), the prior to start from.
        notes: warnings about the rows.
    """

    def __init__(self, choice: PriorChoice, chains: int, name: str, thin_copies: bool) -> None:
        choice.require_room(chains)
        self.choice = choice
        self.chains = chains
        self.batch = choice.data.batch
        self.base = choice.first
        rows, self.notes = conditioning.without_outliers(choice.rows, choice.columns)
        stand_ins = None
        if thin_copies:
            conditioning.require_whole_weights(rows, name)
            rows, stand_ins = conditioning.without_copies(rows, choice.copies)
        rows, self.places = conditioning.repeat_by_weight(rows, name)
        if stand_ins is not None:
            self.places = (
                for_input_rows(self.places, stand_ins) if self.places is not None else stand_ins
            )
        if choice.learned:  # samplers allow for rounding in the rows themselves
            rows = conditioning.dequantise(rows, choice.columns)
            self.base = defaults.without_rounding(self.base)
        self.rows = rows
        self.member_rows = rows.repeated(chains)

    def for_chains(self, record: R) -> R:
        return record.map(lambda value: value.repeat(self.chains, *[1] * (value.ndim - 1)))

    def by_chain(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Values (S, ...) as (chains, *batch, ...)."""
        shape = self.chains, *self.batch
        return {name: value.reshape(shape + value.shape[1:]) for name, value in values.items()}


class MixtureChains(Chains[C]):
    """Chains whose state is a record of their members."""

    #: The buffers whose draws are (T, chains, *batch, ...), and not (T, chains * B, ...).
    shaped_buffers: tuple[str, ...] = ()

    def __init__(self, setup: ChainSetup) -> None:
        super().__init__(setup.choice.data)
        self.setup = setup

    def advice(self) -> list[str]:
        return self.setup.choice.advice()

    def aligned(self, fit: SampledFit, generator: Generator) -> SampledFit:
        """``fit`` with what its traces need in order to be compared between chains."""
        return fit

    def of_sets(self, sets: Tensor) -> Self:
        """Chains that sweep and draw for these data sets (n,) alone."""
        chains, setup = copy.copy(self), copy.copy(self.setup)
        chains.setup = setup
        setup.batch = (len(sets),)
        setup.member_rows = setup.rows.select(sets.repeat(setup.chains))
        setup.places = None if setup.places is None else setup.places[sets]
        return chains


def by_data_set(draws: R, sets: int) -> R:
    """Draws (T, chains * B, ...) as (B, T * chains, ...)."""
    return draws.map(lambda value: value.flatten(0, 1).unflatten(0, (-1, sets)).transpose(0, 1))


def for_input_rows(labels: Tensor, places: Tensor | None) -> Tensor:
    """Labels (B, ..., N) of the input's rows, from those of the rows that stand for them."""
    if places is None:
        return labels
    places = places.view(len(places), *[1] * (labels.ndim - 2), -1)
    return torch.where(places < 0, -1, labels.take_along_dim(places.clamp(min=0), -1))
