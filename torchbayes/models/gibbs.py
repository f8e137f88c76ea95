"""The Gibbs sampler for a finite mixture."""

from __future__ import annotations

from typing import Any

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.diagnostics.alignment import alignment
from torchbayes.families import Family
from torchbayes.families.components import Elliptical
from torchbayes.inference import gibbs, starts, variational
from torchbayes.inference.predictive import Mixture
from torchbayes.models.base import Monitored, State
from torchbayes.models.conjugate import require_room
from torchbayes.models.data import Data
from torchbayes.models.mixture_sampler import MixtureSampler, spaced
from torchbayes.models.reels import Draw

#: A start whose bound is within this many nats of the best one gets a chain too.
START_GAP = 5.0
#: Points drawn from each component, by whose classification the draws are aligned.
PROBES = 8
#: The predictive density averages about this many draws divided by N, and at least 64.
DENSITY_BUDGET = 10**7
#: Above this many cells, the trace of a diagonal model holds variances but no covariances.
COVARIANCE_CELLS = 2**26


class GibbsMixture(MixtureSampler):
    """A mixture of ``n_components`` with Dirichlet weights, sampled by Gibbs sweeps.

    ``trace`` holds ``weights``, ``means``, ``variances`` and ``covariances``, with labels
    aligned across draws and chains. The attributes are their posterior means.

    Args:
        n_components: K.
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full" or "diag", the family of the default prior.
        alpha: each weight's Dirichlet parameter.
        chains: the number of chains.
        warmup: sweeps that are thrown away.
        draws: draws kept from each chain.
        thin: sweeps for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.
    """

    def __init__(
        self,
        n_components: int,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float = 1.0,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.n_components = checks.whole("n_components", n_components)
        self.alpha = checks.positive("alpha", alpha)
        self._set_prior(prior, covariance)
        self._set_schedule(chains, warmup, draws, thin)

    def _initial(self, data: Data, generator: Generator) -> gibbs.FiniteChain:
        width, learn, (sets, _, dim) = self.n_components, self.prior is None, data.rows.shape
        require_room(data, width * max(self.chains, 1 + starts.SEEDINGS), self._diagonal)
        pool, base = (
            self._sampled(data).rows.sample(starts.sample_size(width, dim)),
            self._first_prior(data),
        )
        rough = starts.candidates(pool, data.survey(self._diagonal), base, learn, width, generator)
        pool = pool.repeated(len(rough.count) // sets)
        state = variational.unscored(base[pool.owners], rough)
        for _ in range(5):
            state = variational.passes(state, pool, variational.Settings(1.0, learn, width), 3)
        bound = state.bound.view(-1, sets)
        # In whole nats, so that rounding errors cannot reorder starts that found the same thing.
        gap, order = (bound.amax(0) - bound).round().sort(dim=0, stable=True)
        order = torch.where(gap < START_GAP, order, order[:1])
        chosen = order[torch.arange(self.chains, device=order.device) % len(order)]
        members = torch.arange(sets, device=order.device)
        # All chains must share one prior.
        prior = self._for_chains(state.prior[order[0] * sets + members])
        statistics = state.statistics[(chosen * sets + members).flatten()]
        # Drawing as if from few rows spreads the chains wider than the posterior.
        statistics = statistics.scaled(
            ((16 + 8 * dim) / statistics.count.amax(-1, keepdim=True)).clamp(max=1)
        )
        return gibbs.init(
            prior, self._for_chains(base) if learn else None, statistics, self.alpha, generator
        )

    def _sweep(
        self, chain: gibbs.FiniteChain, data: Data, generator: Generator
    ) -> tuple[Any, Monitored]:
        chain = gibbs.step(chain, self._chain_rows(data), self.alpha, generator)
        log_joint = gibbs.log_joint(chain.prior, chain.statistics, self.alpha)
        monitored = {"log_joint": log_joint, "n_clusters": (chain.statistics.count > 0).sum(-1)}
        return chain, {name: self._by_chain(value, data) for name, value in monitored.items()}

    def _kept(
        self, name: str, chain: gibbs.FiniteChain, data: Data, generator: Generator | None
    ) -> Draw:
        return Draw.unchecked(mixture=chain.mixture)

    def _summarised(
        self, kept: dict[str, Any], chain: Any, data: Data, generator: Generator
    ) -> State:
        sets, orders = data.rows.shape[0], []
        drawn = self._by_data_set(kept["trace"].mixture, sets)
        for member in range(sets):
            own, last = drawn[member], drawn.log_weights.shape[1] - 1
            probes = torch.cat([own.components[last].sample(generator) for _ in range(PROBES)])
            parts = torch.arange(last + 1, device=probes.device).split(256)
            order = alignment(
                torch.cat(
                    [own[part].scores(probes[None], False).softmax(1).float() for part in parts]
                ),
                last,
            )
            sizes = own.log_weights.exp().gather(1, order).mean(0)
            orders.append(order[:, sizes.argsort(descending=True, stable=True)])
        sampled = self._sampled(data)
        stride = max((last + 1) // max(DENSITY_BUDGET // sampled.rows.size, 64), 1)
        return {
            "order": torch.stack(orders),
            "stride": stride,
            "chains": self.chains,
            "notes": sampled.notes,
        }

    def _aligned(self, state: State) -> Mixture:
        """Draws (B, T, K)."""
        order = state["order"]
        drawn = self._by_data_set(self._frames(state, "trace").mixture, len(order))
        sets, draws = (torch.arange(size, device=order.device) for size in order.shape[:2])
        return drawn[sets[:, None, None], draws[:, None], order]

    def _trace(self, state: State, covariances: bool = True) -> dict[str, Tensor]:
        drawn = self._aligned(state)
        parts = drawn.components
        if isinstance(parts, Elliptical) and parts.diagonal:
            values = {"means": parts.loc, "variances": parts.whiten**-2}
            if covariances and parts.loc.numel() * parts.loc.shape[-1] <= COVARIANCE_CELLS:
                values["covariances"] = parts.moments()[1]
        else:
            means, matrices = parts.moments()
            values = {"means": means, "variances": matrices.diagonal(dim1=-2, dim2=-1)}
            values.update({"covariances": matrices} if covariances else {})
        return {
            name: value.transpose(0, 1)
            .reshape(-1, state["chains"], *state["batch"], *value.shape[2:])
            .transpose(0, 1)
            for name, value in {"weights": drawn.log_weights.exp(), **values}.items()
        }

    def _checked(self, state: State) -> dict[str, Tensor]:
        return self._trace(state, covariances=False)

    def _thinned(self) -> Mixture:
        state = self._fitted
        # A stride that shares no factor with the number of chains visits them all.
        stride = state["stride"]
        return self._aligned(state)[:, :: stride + (1 - stride) % state["chains"]]

    def _density(self) -> Mixture:
        drawn = self._thinned().map(lambda value: value.flatten(1, 2))
        return drawn.replace(log_weights=drawn.log_weights.log_softmax(-1))

    def _pooled(self, scores: Tensor) -> Tensor:
        return scores.unflatten(1, (-1, self._fitted["order"].shape[-1])).logsumexp(1)

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        drawn = self._aligned(self._fitted)
        return drawn[:, spaced(index, count, drawn.log_weights.shape[1])]

    def _weights(self) -> Tensor:
        return self._aligned(self._fitted).log_weights.exp().mean(1)

    def _means(self) -> Tensor:
        parts = self._aligned(self._fitted).components
        return (parts.loc if isinstance(parts, Elliptical) else parts.moments()[0]).mean(1)

    def _covariances(self) -> Tensor:
        parts = self._aligned(self._fitted).components
        if isinstance(parts, Elliptical) and parts.diagonal:
            return torch.diag_embed((parts.whiten**-2).mean(1))
        return parts.moments()[1].mean(1)

    def _band(self) -> Mixture:
        return self._thinned()[0]

    def _table(self, member: int) -> str:
        return f"{self._cluster_table(member)}\n{self._interval_table(member)}"
