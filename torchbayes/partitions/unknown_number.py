"""A finite mixture whose number of components has a prior (Miller and Harrison, 2018)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Generator, Tensor

from torchbayes.core import draws
from torchbayes.partitions.base import PartitionPrior, slots_in_use

#: The prior on the number of components is cut off here, as ``max_clusters`` is by default.
MOST_COMPONENTS = 200


@dataclass(eq=False)
class UnknownNumber(PartitionPrior):
    """K has the ``log_prior`` (S, M) at 1 to M, and its weights are Dirichlet(gamma, ..., gamma).

    With K and the weights summed out, N rows fall into t clusters of sizes n_c with probability

        V_N(t) prod_c Gamma(n_c + gamma) / Gamma(gamma),
        V_N(t) = sum_K p(K) K! / (K - t)! Gamma(gamma K) / Gamma(gamma K + N).
    """

    log_prior: Tensor
    gamma: float

    @property
    def discount(self) -> float:  # type: ignore[override]
        return -self.gamma

    def for_members(self, count: Tensor) -> Self:
        return self.replace(log_prior=self.log_prior.to(count.device).expand(len(count), -1))

    def traced(self, count: Tensor) -> dict[str, Tensor]:
        return {}

    def log_prob(self, count: Tensor) -> Tensor:
        sizes = (count + self.gamma).lgamma() - math.lgamma(self.gamma)
        return self._log_v(count.sum(-1), _occupied(count))[:, 0] + sizes.sum(-1)

    def log_predictive(self, count: Tensor) -> tuple[Tensor, Tensor]:
        joining = (count + self.gamma).log().masked_fill(count == 0, -torch.inf)
        return joining, self._log_new_weight(count.sum(-1) + 1, _occupied(count))[:, 0]

    def log_new_weights(self, count: Tensor, most: int) -> Tensor:
        possible = min(most + 1, self.log_prior.shape[-1])
        clusters = torch.arange(possible + 1, device=count.device).double()
        steps = self._log_v(count.sum(-1), clusters[None]).diff(dim=-1)
        weights = steps.nan_to_num(-torch.inf, neginf=-torch.inf) + math.log(self.gamma)
        return torch.nn.functional.pad(weights, (0, most + 1 - possible), value=-torch.inf)

    def split_odds(self, first: Tensor, second: Tensor, others: Tensor, n_rows: Tensor) -> Tensor:
        gamma = self.gamma
        sizes = (first + gamma).lgamma() + (second + gamma).lgamma()
        sizes = sizes - (first + second + gamma).lgamma() - math.lgamma(1 + gamma)
        return self._log_new_weight(n_rows, (others + 1).double()[:, None])[:, 0] + sizes

    def draw_log_weights(self, count: Tensor, generator: Generator | None) -> Tensor:
        """K given the clusters, and then the weights of those and of the K - t empty components."""
        occupied = _occupied(count)
        chances = self.log_components(count.sum(-1), occupied)[:, 0]
        components = 1 + draws.categorical(chances, draws.uniform(chances[:, 0], generator))
        empty = components[:, None] - occupied
        n_slots, n_empty = torch.stack([slots_in_use(count), empty.max().long()]).tolist()
        count = count[:, :n_slots]
        is_drawn = torch.arange(n_empty, device=count.device) < empty
        concentration = [(count + self.gamma) * (count > 0), self.gamma * is_drawn.double()]
        return draws.log_dirichlet(torch.cat(concentration, 1), generator)

    def log_components(self, n_rows: Tensor, clusters: Tensor) -> Tensor:
        """The terms (S, T, M) of V_N(t), for ``n_rows`` (S,) in each of ``clusters`` (S, T).

        Normalised over their last dimension, they are the posterior of K given t.
        """
        numbers = torch.arange(1, self.log_prior.shape[-1] + 1, device=n_rows.device).double()
        total = self.gamma * numbers
        each = self.log_prior + (numbers + 1).lgamma() + total.lgamma()
        each = each - (total + n_rows[:, None]).lgamma()
        # Where K < t this is lgamma(0), which is infinite, and so the term vanishes.
        unused = (numbers + 1 - clusters[..., None]).clamp(min=0).lgamma()
        return each[:, None] - unused

    def _log_v(self, n_rows: Tensor, clusters: Tensor) -> Tensor:
        return self.log_components(n_rows, clusters).logsumexp(-1)

    def _log_new_weight(self, n_rows: Tensor, clusters: Tensor) -> Tensor:
        step = self._log_v(n_rows, clusters + 1) - self._log_v(n_rows, clusters)
        return step + math.log(self.gamma)


def _occupied(count: Tensor) -> Tensor:
    return (count > 0).sum(-1, keepdim=True).double()
