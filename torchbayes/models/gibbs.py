"""The Gibbs sampler for a finite mixture."""

from __future__ import annotations

from typing import cast

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.data.prepared import Data
from torchbayes.families import Family
from torchbayes.inference.mcmc.chains import ChainSetup, by_data_set, chains_for
from torchbayes.inference.mcmc.finite_chains import FiniteChains, FiniteFit
from torchbayes.inference.mcmc.sampling import SampledFit, kept_draws, spaced_index
from torchbayes.inference.predictive import Mixture
from torchbayes.inference.priors import PriorChoice, checked_covariance, checked_exact_prior
from torchbayes.models.bases.mixture_sampler import MixtureSampler
from torchbayes.partitions import FiniteDirichlet

#: Above this many cells, the trace of a diagonal model holds variances but no covariances.
COVARIANCE_CELLS = 2**26
#: A component is all but empty in a draw where it has under this share of its mean weight.
IN_USE = 0.25


class GibbsMixture(MixtureSampler):
    """A mixture of ``n_components`` with Dirichlet weights, sampled by Gibbs sweeps.

    ``trace`` holds ``weights``, ``means``, ``variances`` and ``covariances``, with labels
    aligned across draws and chains. The attributes are their posterior means.

    Args:
        n_components: K.
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full", "diag", "tied" or "spherical", the family of the default prior.
        alpha: each weight's Dirichlet parameter.
        chains: the number of chains. None is 8 on up to 4,000 rows, and else 4.
        warmup: sweeps that are thrown away.
        draws: draws kept from each chain. None runs until the chains agree, within a budget.
        thin: sweeps for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(120, 2), torch.randn(80, 2) + 10])
        >>> model = tb.GibbsMixture(2, chains=2, warmup=50, draws=50, seed=0).fit(x)
        >>> model.trace["means"].shape  # chains, draws, K, D
        torch.Size([2, 50, 2, 2])
    """

    fitted: FiniteFit  # type: ignore[assignment]
    _mixture_buffer = "trace"

    def __init__(
        self,
        n_components: int,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float = 1.0,
        chains: int | None = None,
        warmup: int = 200,
        draws: int | None = None,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.n_components = checks.whole("n_components", n_components)
        self.alpha = checks.positive("alpha", alpha)
        self.prior = checked_exact_prior(prior)
        self.covariance = checked_covariance(covariance)
        self._set_open_schedule(chains, warmup, draws, thin)

    @property
    def labels(self) -> Tensor:
        """Each fitted row's commonest cluster (*batch, N); -1 for rows that did not count."""
        return self._shaped(self._labels().mode(1).values)

    def n_clusters_posterior(self) -> Tensor:
        """(*batch, K + 1): entry k is the posterior probability that k components hold rows."""
        labels = self._labels()
        is_used = labels.new_zeros(*labels.shape[:2], self.n_components + 1)
        n_used = is_used.scatter_(-1, labels + 1, 1)[..., 1:].sum(-1)
        chances = torch.nn.functional.one_hot(n_used, self.n_components + 1).double().mean(1)
        return self._shaped(chances)

    def _chains(self, data: Data) -> FiniteChains:
        choice = PriorChoice(self.prior, self.covariance, data)
        setup = ChainSetup(
            choice, chains_for(self.chains, data), type(self).__name__, thin_copies=False
        )
        return FiniteChains(setup, FiniteDirichlet(self.alpha), self.n_components)

    def _aligned(self, state: FiniteFit) -> Mixture:
        """Draws (B, T, K)."""
        order = state["order"]
        drawn = by_data_set(kept_draws(state, "trace").mixture, len(order))
        sets, draws = (torch.arange(size, device=order.device) for size in order.shape[:2])
        return drawn[sets[:, None, None], draws[:, None], order]

    def _mixture_draws(self) -> Mixture:
        return self._kept_draws()

    def _n_chains(self) -> int:
        return self.fitted["chains"]

    def _labels(self) -> Tensor:
        """Numbered as the aligned components are."""
        labels = super()._labels().long()
        stride = self.fitted["sampling"]["buffers"]["labels"].stride
        order = self.fitted["order"].unflatten(1, (-1, self._n_chains()))[:, ::stride]
        places = order.flatten(1, 2).argsort(-1)
        return places.gather(-1, labels.clamp(min=0)).masked_fill(labels < 0, -1)

    def _trace(self, state: SampledFit, covariances: bool = True) -> dict[str, Tensor]:
        state = cast(FiniteFit, state)
        drawn = self._aligned(state)
        parts = drawn.components
        means, variances = parts.marginal_moments()
        values = {"means": means, "variances": variances}
        small = (
            not getattr(parts, "diagonal", False)
            or means.numel() * means.shape[-1] <= COVARIANCE_CELLS
        )
        if covariances and small:
            values["covariances"] = parts.moments()[1]
        return {
            name: value.transpose(0, 1)
            .reshape(-1, state["chains"], *state["batch"], *value.shape[2:])
            .transpose(0, 1)
            for name, value in {"weights": drawn.log_weights.exp(), **values}.items()
        }

    def _checked(self, state: SampledFit) -> dict[str, Tensor]:
        return self._trace(state, covariances=False)

    def _kept_draws(self) -> Mixture:
        return self._kept("aligned", lambda: self._aligned(self.fitted))

    def _thinned(self) -> Mixture:
        state = self.fitted
        # A stride that shares no factor with the number of chains visits them all.
        stride = state["stride"]
        return self._aligned(state)[:, :: stride + (1 - stride) % state["chains"]]

    def _density(self) -> Mixture:
        drawn = self._thinned().map(lambda value: value.flatten(1, 2))
        return drawn.replace(log_weights=drawn.log_weights.log_softmax(-1))

    def _pooled(self, scores: Tensor) -> Tensor:
        return scores.unflatten(1, (-1, self.fitted["order"].shape[-1])).logsumexp(1)

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        drawn = self._kept_draws()
        return drawn[:, spaced_index(index, count, drawn.log_weights.shape[1])]

    def _weights(self) -> Tensor:
        return self._kept_draws().log_weights.exp().mean(1)

    def _family(self) -> Family:
        fit = self.fitted
        return fit["sampling"]["chain"].prior[: len(fit["order"])]

    def _clusters(self) -> Mixture:
        return self._density()

    def _means(self) -> Tensor:
        drawn = self._kept_draws()
        return self._mean_in_use(drawn.components.marginal_moments()[0])

    def _covariances(self) -> Tensor:
        drawn = self._kept_draws()
        parts = drawn.components
        if getattr(parts, "diagonal", False):
            return torch.diag_embed(self._mean_in_use(parts.marginal_moments()[1]))
        return self._mean_in_use(parts.moments()[1])

    def _mean_in_use(self, values: Tensor) -> Tensor:
        """The mean (B, K, ...) of draws (B, T, K, ...), over those in which a component is in use.

        In the others it is drawn from the prior, which says nothing about its rows.
        """
        order = self.fitted["order"]
        drawn = by_data_set(kept_draws(self.fitted, "trace"), len(order))
        weights = drawn.mixture.log_weights.gather(2, order).exp()
        is_heavy = weights >= IN_USE * weights.mean(1, keepdim=True)
        is_in_use = is_heavy & drawn.has_rows.gather(2, order)
        is_in_use = is_in_use.where(is_in_use.any(1, keepdim=True), is_heavy)
        shares = is_in_use / is_in_use.sum(1, keepdim=True).double()
        return torch.einsum("btk,btk...->bk...", shares, values)

    def _table(self, member: int) -> str:
        return f"{self._cluster_table(member)}\n{self._interval_table(member)}"
