"""The Dirichlet process (Ferguson, 1973)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.core.records import trailing
from torchbayes.core.special import running_sum
from torchbayes.partitions.base import PartitionPrior, slots_in_use

#: Sticks are broken until what is left would expect fewer rows than this.
LEFT_OVER = 1e-3
#: So many are drawn at first, which is mostly enough, since counting them waits for the device.
FIRST_STICKS = 64
MOST_STICKS = 2**14


@dataclass(eq=False)
class DirichletProcess(PartitionPrior):
    """A row joins component k with weight n_k, and founds a new one with weight alpha.

    The variational posterior breaks sticks in order of size (Kurihara, Welling and Vlassis, 2006).
    That order is found afresh from the counts, so components keep their slots.
    """

    alpha: Tensor | float
    #: The Gamma(shape, rate) prior of a learned alpha.
    alpha_shape: float = field(default=1.0, kw_only=True)
    alpha_rate: float = field(default=1.0, kw_only=True)

    def log_prob(self, count: Tensor) -> Tensor:
        """alpha^K prod_k (n_k - 1)! Gamma(alpha) / Gamma(alpha + N)."""
        alpha = self.concentration(count)
        each = (count.lgamma() + alpha.log()[:, None]).masked_fill(count == 0, 0)
        return each.sum(-1) + alpha.lgamma() - (alpha + count.sum(-1)).lgamma()

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        return count.log(), self.concentration(count).log()

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        """The occupied atoms and the rest have Dirichlet(n_1, ..., n_K, alpha) weights.

        Pitman (1996). The rest is broken into sticks, and one last atom takes what is left.
        """
        alpha = self.concentration(count)
        log_weights = draws.log_dirichlet(torch.cat([count, alpha[:, None]], 1), generator)
        rest = log_weights[:, -1:]
        in_use = slots_in_use(count).expand(len(count))
        new: list[Tensor] = []
        enough = (LEFT_OVER / count.sum(-1, keepdim=True)).log()
        more = FIRST_STICKS
        while more:
            if sum(part.shape[1] for part in new) + more > MOST_STICKS:
                raise ValueError(
                    f'alpha needs over {MOST_STICKS:,} sticks; use method="collapsed".'
                )
            # Each break takes an exponential amount, with mean 1 / alpha, off the log of the rest.
            cuts = draws.uniform(rest.expand(-1, more), generator).log() / alpha[:, None]
            before = rest + running_sum(cuts) - cuts
            needed = before > enough
            sticks = (before + (-cuts.expm1()).log()).masked_fill(~needed, -torch.inf)
            rest = rest + (cuts * needed).sum(-1, keepdim=True)
            lacking = (rest - enough)[:, 0] * alpha
            wanted = torch.stack([in_use, needed.sum(-1), lacking])
            n_slots, n_needed, expected = wanted.amax(-1).tolist()
            new.append(sticks[:, : int(n_needed)])
            more = math.ceil(expected + 2 * expected**0.5 + 1) if expected > 0 else 0
        return torch.cat([log_weights[:, : int(n_slots)], *new, rest], 1)

    def resample(self, count: Tensor, generator: Generator | None) -> Self:
        """Escobar and West (1995): alpha given the number of clusters, through a Beta variable."""
        alpha = self.concentration(count)
        total = count.sum(-1)
        clusters = (count > 0).sum(-1)
        log_beta = draws.log_dirichlet(torch.stack([alpha + 1, total], -1), generator)[:, 0]
        rate = self.alpha_rate - log_beta
        shape = self.alpha_shape + clusters.double() - 1
        larger = draws.uniform(alpha, generator) * (shape + total * rate) < shape
        return self.replace(alpha=draws.gamma(shape + larger, generator) / rate)

    def expected_log_weights(self, count: Tensor) -> Tensor:
        ordered, order = count.sort(dim=-1, descending=True, stable=True)
        before = running_sum(ordered)
        taken, left = self._sticks(ordered, (before[:, -1:] - before).clamp(min=0))
        whole = torch.digamma(taken + left)
        passed = torch.digamma(left) - whole
        value = torch.digamma(taken) - whole + running_sum(passed) - passed
        free = ordered <= 1e-6 * before[:, -1:].clamp(max=1)
        return value.scatter(-1, order, value.masked_fill(free, -torch.inf))

    def elbo_term(self, count: Tensor) -> Tensor:
        alpha = self.concentration(count)
        rest = running_sum(count.sort(-1).values)
        each = torch.lgamma(count + 1) - torch.log1p(rest / alpha[:, None])
        return each.sum(-1) + alpha.lgamma() - torch.lgamma(rest[:, -1] + alpha)

    def merge_gain(self, first: Tensor, second: Tensor) -> Tensor:
        """In closed form: only the lighter component's stick is no longer broken."""
        alpha = trailing(self.concentration(first), first.ndim)
        orderings = (first + second + 1).lgamma() - (first + 1).lgamma() - (second + 1).lgamma()
        return orderings + torch.log1p(first.minimum(second) / alpha)

    def split_odds(self, first: Tensor, second: Tensor, others: Tensor, n_rows: Tensor) -> Tensor:
        sizes = first.lgamma() + second.lgamma() - (first + second).lgamma()
        return self.concentration(first).log() + sizes

    def kernel_form(self) -> tuple[Tensor | float, float]:
        return self.alpha, 0.0

    def _sticks(self, count: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        """The Beta posterior of each stick, given its rows and those of all ``later`` ones."""
        return count + 1, later + self.concentration(count)[:, None]
