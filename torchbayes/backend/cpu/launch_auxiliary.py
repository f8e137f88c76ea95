"""Packs the arguments of the label sweep of algorithm 8."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class AuxiliarySweep:
    """A sweep over ``labels`` (S, N), which pauses whenever it runs out of fresh parameters.

    The parameters are the K clusters' own, then the ``offers`` that a row sees, and then spares.
    """

    def __init__(
        self, labels: Tensor, count: Tensor, alpha: Tensor, keys: Tensor, offers: int
    ) -> None:
        members, width = count.shape
        self._labels = labels.cpu().numpy().copy()
        self._counts = count.cpu().numpy()
        self._alpha = np.ascontiguousarray(alpha.numpy(force=True))
        self._keys = keys.cpu().numpy()
        self._offered = np.tile(width + np.arange(offers), (members, 1))
        #: For each member, its next row and its next spare parameter.
        self._progress = np.tile([0, width + offers], (members, 1))

    @property
    def labels(self) -> Tensor:
        return torch.from_numpy(self._labels)

    @property
    def is_done(self) -> bool:
        return bool(self._progress[:, 0].min() >= self._labels.shape[1])

    def advance(self, log_likelihoods: Tensor) -> None:
        """Go on, given each row's log likelihood (S, parameters, N) under all drawn so far."""
        from torchbayes.backend.cpu import runtime
        from torchbayes.backend.cpu.auxiliary import auxiliary

        members, atoms, _ = log_likelihoods.shape
        table = runtime.array(log_likelihoods.mT.cpu())
        self._counts = np.pad(self._counts, ((0, 0), (0, atoms - self._counts.shape[1])))
        state = self._counts, self._offered, self._labels, self._progress
        given = table, self._alpha, self._keys
        runtime.run(auxiliary, members, 1, *given, *state, scratch=lambda: [np.empty(atoms)])
