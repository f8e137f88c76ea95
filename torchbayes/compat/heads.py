"""The classifier of format 4, which had one sketch for each class."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from torchbayes.core.aliases import Saved
from torchbayes.core.special import TINY
from torchbayes.data.projection import WIDE
from torchbayes.inference.heads.class_cells import FEWEST_ROWS, ClassCells
from torchbayes.inference.heads.classes import UNSEEN, ClassStatistics

TEMPERATURES = 2 ** (np.arange(65) / 8 - 1)


def as_cells(state: Saved, temperatures: tuple[float, ...]) -> tuple[ClassStatistics, Tensor]:
    """Cells with the sketches' counts, means and directions, and the losses at new temperatures.

    Each direction of a wide class becomes a pair of cells, one on either side of its mean.
    """
    sketch, scatter = state["statistics"].sketch, state["statistics"].scatter
    _, rank, dim = sketch.factor.shape
    count, mean, factor = sketch.count[:, None], sketch.mean[:, None], sketch.factor
    if dim < WIDE:
        rest = sketch.rest[:, None, None] * scatter / scatter.trace().clamp(min=TINY)
        cells = ClassCells(
            count, count / (2 * FEWEST_ROWS), mean, (factor.mT @ factor + rest)[:, None]
        )
    else:
        steps = factor * (rank / count.clamp(min=TINY)).sqrt()[..., None] * (count > 0)[..., None]
        each = (count / (2 * rank)).expand(-1, 2 * rank)
        cells = ClassCells(
            each, each.square() / (2 * FEWEST_ROWS), mean + torch.cat([steps, -steps], 1), None
        )
        scatter = scatter - factor.flatten(0, 1).mT @ factor.flatten(0, 1)
    losses = np.interp(temperatures, TEMPERATURES, state["losses"].cpu().numpy())
    return ClassStatistics(cells, scatter), torch.from_numpy(losses).to(scatter.device)


class FrozenClassifier(nn.Module):
    """What its ``freeze`` gave, for pickles."""

    classes: nn.Module
    density: nn.Module
    background: nn.Module
    log_counts: Tensor
    temperature: Tensor

    def forward(self, x: Tensor) -> Tensor:
        is_seen = self.log_counts > UNSEEN / 2
        tempered = self.classes(x) / self.temperature + self.log_counts
        logs = torch.where(is_seen, tempered, -1e30).log_softmax(-1)
        return torch.where(is_seen, logs, UNSEEN).to(self.temperature.dtype)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.density(x).logsumexp(-1)

    def novelty(self, x: Tensor) -> Tensor:
        return self.background(x)[..., 0] / 2 - self.log_prob(x)
