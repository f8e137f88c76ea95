"""What samplers of partitions offer: labels, their number, and which rows go together."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.diagnostics import partitions
from torchbayes.inference.mcmc.buffers import Draw
from torchbayes.inference.mcmc.chains import by_data_set
from torchbayes.inference.mcmc.infinite_chains import InfiniteFit
from torchbayes.inference.mcmc.sampling import kept_draws
from torchbayes.models.bases.mixture_sampler import MixtureSampler

#: The predictive density averages at most so many draws of each chain.
DENSITY_DRAWS = 50


class PartitionSampler(MixtureSampler, registered=False):
    """A sampler that traces ``n_clusters`` and keeps draws of the rows' labels."""

    _fitted: InfiniteFit
    _mixture_buffer = "density"

    @property
    def labels(self) -> Tensor:
        """The point partition (*batch, N) of the fitted rows; -1 for rows that did not count."""
        return self._shaped(self._fitted["partition"])

    def n_clusters_posterior(self) -> Tensor:
        """(*batch, largest + 1): entry k is the posterior probability of k clusters."""
        return torch.nn.functional.one_hot(self.trace["n_clusters"]).double().mean((0, 1))

    def co_clustering(self) -> Tensor:
        """(*batch, N, N): the probability that two of the fitted rows share a cluster."""
        sets, size = self._fitted["partition"].shape
        what = f"A co-clustering matrix for {size:,} rows"
        checks.require_memory(16 * sets * size**2, what, "Use labels, or fit a sample of the rows.")
        return self._shaped(
            torch.stack([partitions.co_clustering(set_draws) for set_draws in self._labels()])
        )

    def sorted_co_clustering(self, most: int) -> Tensor:
        """For figures: that matrix for up to ``most`` rows of the first data set, by cluster."""
        labels = self._fitted["partition"][0]
        order = labels.argsort(stable=True)[int((labels < 0).sum()) :]
        return partitions.co_clustering(
            self._labels()[0][:, order[:: math.ceil(len(order) / most)]]
        )

    def _n_chains(self) -> int:
        return len(self.trace["n_clusters"])

    def _density_buffer(self, most: int | None = None) -> Draw:
        """The draws (B, T * chains) behind the density, of which T is at most ``most``."""
        drawn = kept_draws(self._fitted, "density")
        if most is not None:
            drawn = drawn.map(lambda value: value[:: math.ceil(len(value) / most)])
        return by_data_set(drawn, len(self._fitted["partition"]))

    def _number_table(self, member: int) -> str:
        line = self._chances_line("clusters", self.n_clusters_posterior(), member)
        return f"{line}\n{self._interval_table(member)}"

    @staticmethod
    def _chances_line(counted: str, posterior: Tensor, member: int) -> str:
        chances = posterior.reshape(-1, posterior.shape[-1])[member].tolist()
        likely = ", ".join(f"{k}: {p:.2f}" for k, p in enumerate(chances) if p >= 0.01)
        return f"P(number of {counted}) {likely}"
