"""The Pitman-Yor process (Pitman and Yor, 1997), whose cluster sizes follow a power law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.special import running_sum
from torchbayes.partitions.base import PartitionPrior, slots_in_use
from torchbayes.partitions.dirichlet_process import DirichletProcess

#: New sticks in a draw of the weights, beyond one for each slot.
STICKS = 32


def process(alpha: Tensor | float, discount: float) -> DirichletProcess:
    """The Pitman-Yor process, which without a discount is the Dirichlet process."""
    return PitmanYor(alpha, discount) if discount else DirichletProcess(alpha)


@dataclass(eq=False)
class PitmanYor(DirichletProcess):
    """A row joins component k with weight n_k - d, and founds one with weight alpha + d K.

    Stick k is Beta(1 - d, alpha + k d). A component of less than one row counts in proportion.
    """

    discount: float

    def log_prob(self, count: Tensor) -> Tensor:
        alpha = self.concentration(count)
        used = count > 0
        d = self.discount
        new_weight = (alpha[:, None] + d * (used.cumsum(-1) - 1).double()).log()
        each = (new_weight + (count - d).lgamma() - math.lgamma(1 - d)).masked_fill(~used, 0)
        return each.sum(-1) + alpha.lgamma() - (alpha + count.sum(-1)).lgamma()

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        given_up = self.discount * count.clamp(max=1)
        return (count - given_up).log(), (self.concentration(count) + given_up.sum(-1)).log()

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        """The occupied atoms, new sticks, and as many equal atoms that share what is left.

        The rest shrinks only as a power of the number of sticks, so it cannot be broken until
        nothing is left. The equal atoms stand for its dust, in which two rows never meet.
        """
        count = count[:, : int(slots_in_use(count))]
        joining, new_weight = (value.exp() for value in self.log_predictive(count))
        log_weights = draws.log_dirichlet(torch.cat([joining, new_weight[:, None]], 1), generator)
        more = STICKS + count.shape[1]
        left = (
            new_weight[:, None]
            + self.discount * torch.arange(1, more + 1, device=count.device).double()
        )
        pairs = torch.stack([torch.full_like(left, 1 - self.discount), left], -1)
        taken, passed = draws.log_dirichlet(pairs, generator).unbind(-1)
        after = log_weights[:, -1:] + running_sum(passed)
        dust = (after[:, -1:] - math.log(more)).expand(-1, more)
        return torch.cat([log_weights[:, :-1], after - passed + taken, dust], 1)

    def resample(self, count: Tensor, generator: Generator | None) -> Self:
        """Teh (2006): a Beta variable, and a Bernoulli one for each cluster after the first."""
        alpha = self.concentration(count)
        total = count.sum(-1)
        log_beta = draws.log_dirichlet(torch.stack([alpha + 1, total - 1], -1), generator)[:, 0]
        place = torch.arange(count.shape[1], device=count.device).double()
        chance = alpha[:, None] / (alpha[:, None] + self.discount * place)
        counted = (place > 0) & (place < (count > 0).sum(-1, keepdim=True))
        shape = self.alpha_shape + ((draws.uniform(count, generator) < chance) & counted).sum(-1)
        return self.replace(
            alpha=draws.gamma(shape.double(), generator) / (self.alpha_rate - log_beta)
        )

    def elbo_term(self, count: Tensor) -> Tensor:
        def log_beta(a: Tensor, b: Tensor) -> Tensor:
            return a.lgamma() + b.lgamma() - (a + b).lgamma()

        ordered = count.sort(dim=-1, descending=True).values
        later = (ordered.sum(-1, keepdim=True) - running_sum(ordered)).clamp(min=0)
        nothing = torch.zeros_like(count)
        posterior = self._sticks(ordered, later)
        prior = self._sticks(nothing, nothing)
        return (log_beta(*posterior) - log_beta(*prior)).sum(-1)

    merge_gain = PartitionPrior.merge_gain

    def split_odds(self, first: Tensor, second: Tensor, others: Tensor, n_rows: Tensor) -> Tensor:
        d = self.discount
        sizes = (first - d).lgamma() + (second - d).lgamma() - (first + second - d).lgamma()
        new_weight = self.concentration(first) + d * (others + 1).double()
        return new_weight.log() + sizes - math.lgamma(1 - d)

    def kernel_form(self) -> tuple[Tensor | float, float]:
        return self.alpha, self.discount

    def _sticks(self, count: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        taken, left = super()._sticks(count, later)
        place = torch.arange(1, count.shape[1] + 1, device=count.device).double()
        return taken - self.discount, left + self.discount * place
