"""What the two Gibbs mixtures share."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core.records import R
from torchbayes.families import Family
from torchbayes.inference import conditioning
from torchbayes.inference.rows import Rows
from torchbayes.models.conjugate import ConjugateMixture
from torchbayes.models.data import Data
from torchbayes.models.sampler import Sampler


class Sampled(NamedTuple):
    """The rows that chains run on, where each input row went (None: nowhere), and any warnings."""

    rows: Rows
    places: Tensor | None
    notes: list[str]


class MixtureSampler(Sampler, ConjugateMixture):
    """A sampler whose members are chains of data sets: all of chain 0's, then all of chain 1's."""

    def _sampled(self, data: Data) -> Sampled:
        def compute() -> Sampled:
            found, rows = data.survey(self._diagonal), data.fast_rows(self._diagonal)
            rows, notes = conditioning.without_absurd(rows, found)
            rows, places = conditioning.repeated(rows, type(self).__name__)
            if self.prior is None:
                rows = conditioning.dequantised(rows, found)
            return Sampled(rows, places, notes)

        return data.once("sampled", compute)

    def _chain_rows(self, data: Data) -> Rows:
        return data.once("chains", lambda: self._sampled(data).rows.repeated(self.chains))

    def _first_prior(self, data: Data) -> Family:
        prior = super()._first_prior(data)
        if self.prior is not None:
            return prior
        # Samplers allow for rounding in the rows themselves; see ``dequantised``.
        return prior.replace(rounding=torch.zeros_like(prior.mean))

    def _for_chains(self, record: R) -> R:
        return record.map(lambda value: value.repeat(self.chains, *[1] * (value.ndim - 1)))

    def _by_chain(self, value: Tensor, data: Data) -> Tensor:
        return value.reshape(self.chains, *data.batch, *value.shape[1:])

    def _by_data_set(self, frames: R, sets: int) -> R:
        """Frames (T, chains * B, ...) as (B, T * chains, ...)."""
        return frames.map(
            lambda value: value.flatten(0, 1).unflatten(0, (-1, sets)).transpose(0, 1)
        )


def spaced(index: int, count: int, length: int) -> int:
    """The place of item ``index`` when ``count`` items are spread evenly over ``length``."""
    return (2 * index + 1) * length // (2 * count)
