"""The Gibbs sampler for a Dirichlet-process mixture."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Generator, Tensor

from torchbayes import kernels
from torchbayes.core import checks, draws, ranks
from torchbayes.diagnostics import partitions
from torchbayes.families import Family, Statistics
from torchbayes.inference import gibbs_dp, svdp, variational
from torchbayes.inference.assign import assign
from torchbayes.inference.predictive import Mixture, posterior_draw, posterior_predictive
from torchbayes.inference.rows import Rows
from torchbayes.inference.sequential import MINIBATCH
from torchbayes.models.base import Monitored, State
from torchbayes.models.conjugate import WORKING_COPIES, require_room
from torchbayes.models.data import Data
from torchbayes.models.mixture_sampler import MixtureSampler, spaced
from torchbayes.models.reels import Draw

METHODS = ("auto", "polya", "collapsed", "blocked")
#: "auto" is the collapsed sampler up to this many rows, where a fused kernel can run it.
COLLAPSED_ROWS = 30_000
#: Labels are thinned to these bytes; the draws behind the density, to this many and these bytes.
LABEL_BYTES, DENSITY_DRAWS, DENSITY_BYTES = 2**27, 50, 2**26


class GibbsDPMixture(MixtureSampler):
    """A Dirichlet-process mixture, sampled by the algorithms of Neal (2000) or in blocks.

    ``trace`` holds ``n_clusters``, ``alpha`` and ``log_joint``. ``labels``, ``predict``,
    ``weights``, ``means`` and ``covariances`` describe one point partition; ``log_prob``
    averages over draws.

    Args:
        prior: a conjugate prior, used as given. By default its scale is sampled too.
        covariance: "full" or "diag", the family of the default prior.
        alpha: the concentration; None samples it under a Gamma(1, 1) prior.
        method: "polya" (algorithm 1), "collapsed" (algorithm 3), "blocked" or "auto".
        split_merge: whether each sweep ends with a split or merge proposal.
        row_means: whether ``trace["row_means"]`` keeps each row's component mean by draw.
        chains: the number of chains.
        warmup: sweeps that are thrown away.
        draws: draws kept from each chain.
        thin: sweeps for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.
    """

    def __init__(
        self,
        *,
        prior: Family | None = None,
        covariance: str = "full",
        alpha: float | None = None,
        method: str = "auto",
        split_merge: bool = True,
        row_means: bool = False,
        chains: int = 4,
        warmup: int = 200,
        draws: int = 500,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.alpha = None if alpha is None else checks.positive("alpha", alpha)
        self.method = checks.choice("method", method, METHODS)
        self.split_merge = checks.flag("split_merge", split_merge)
        self.row_means = checks.flag("row_means", row_means)
        self._set_prior(prior, covariance)
        self._set_schedule(chains, warmup, draws, thin)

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
        checks.require_memory(
            16 * sets * size**2,
            f"A co-clustering matrix for {size:,} rows",
            "Use labels, or fit a sample of the rows.",
        )
        return self._shaped(self._co_clustering(slice(None), sets))

    def _co_clustering(self, rows: Tensor | slice, sets: int) -> Tensor:
        state = self._fitted
        labels = self._by_data_set(self._frames(state, "labels"), len(state["partition"])).labels
        labels = _original(labels, state["places"])[:sets, :, rows]
        return torch.stack([partitions.co_clustering(own) for own in labels])

    def _method(self, data: Data) -> str:
        rows = self._sampled(data).rows
        if rows.sharded and self.method in ("polya", "collapsed"):
            raise ValueError(
                f'method="{self.method}" takes rows in order and cannot be sharded; use "blocked".'
            )
        if self.method != "auto":
            return self.method
        prior = self._first_prior(data)
        fused = kernels.usable(prior.mean) and prior.kernel_form() is not None
        return (
            "collapsed" if fused and rows.size <= COLLAPSED_ROWS and not rows.sharded else "blocked"
        )

    def _lightly(self, data: Data) -> AbstractContextManager[None]:
        """For work beside the sweeps: on few rows, it is not worth compiling a kernel for."""
        few = self._sampled(data).rows.size <= gibbs_dp.FUSED_ROWS
        return kernels.tensor_path() if few and self._method(data) != "blocked" else nullcontext()

    def _initial(self, data: Data, generator: Generator) -> gibbs_dp.Chain:
        require_room(data, 32 * self.chains, self._diagonal)
        rows = self._sampled(data).rows
        if self._method(data) == "polya":
            cells = rows.shape[0] * rows.shape[1] * rows.shape[2] ** (1 if self._diagonal else 2)
            checks.require_memory(
                8 * WORKING_COPIES * self.chains * cells,
                "A parameter for each row",
                'Use method="blocked".',
            )
        with self._lightly(data):
            return self._started(data, generator)

    def _started(self, data: Data, generator: Generator) -> gibbs_dp.Chain:
        rows, learn, base = self._sampled(data).rows, self.prior is None, self._first_prior(data)
        # A mini-batch start spares the first call the compiling of one more kernel.
        settings = variational.Settings(self.alpha or 1.0, learn, 200, minibatch=MINIBATCH)
        pool = rows.sample(svdp.POOL_ROWS)
        start = svdp.init(rows, pool, base, settings, generator).clustering
        if pool.size == rows.size:
            start = svdp.converge(start, pool, settings, generator)
        prior, statistics = self._for_chains(start.prior), self._for_chains(start.statistics)
        # Each chain draws its own parameters and labels from the variational fit.
        drawn = posterior_draw(prior, statistics, generator)
        keys = draws.new_keys(len(prior.mean), generator, rows.device)
        result = assign(
            self._chain_rows(data),
            drawn.components,
            drawn.log_weights,
            prior.diagonal,
            keys=keys,
            generator=generator,
        )
        assert result.labels is not None
        alpha = torch.full_like(result.entropy, settings.alpha)
        return gibbs_dp.init(
            prior,
            self._for_chains(base) if learn else None,
            alpha,
            result.statistics,
            result.labels,
        )

    def _sweep(
        self, chain: gibbs_dp.Chain, data: Data, generator: Generator
    ) -> tuple[Any, Monitored]:
        method = data.once("method", lambda: self._method(data))
        chain, events = gibbs_dp.step(
            chain, self._chain_rows(data), method, self.split_merge, self.alpha is None, generator
        )
        values = {
            "log_joint": chain.log_joint,
            "n_clusters": (chain.statistics.count > 0).sum(-1),
            "alpha": chain.alpha,
        }
        return chain, {
            name: self._by_chain(value, data) for name, value in {**values, **events}.items()
        }

    def _reels(self) -> dict[str, tuple[int, int] | None]:
        return {
            "trace": None,
            "labels": (LABEL_BYTES, LABEL_BYTES),
            "density": (DENSITY_DRAWS, DENSITY_BYTES),
        }

    def _kept(
        self, name: str, chain: gibbs_dp.Chain, data: Data, generator: Generator | None
    ) -> Draw:
        if name == "labels":
            return Draw.unchecked(labels=chain.labels)
        if name == "density":
            return Draw.unchecked(prior=chain.prior, statistics=chain.statistics, alpha=chain.alpha)
        values = {
            "n_clusters": (chain.statistics.count > 0).sum(-1),
            "alpha": chain.alpha,
            "log_joint": chain.log_joint,
        }
        if self.row_means:
            means = chain.prior.posterior(chain.statistics).draw(generator).moments()[0]
            labels = ranks.gather_rows(chain.labels, 1) if data.rows.sharded else chain.labels
            labels = _original(
                labels.unflatten(0, (self.chains, -1)).transpose(0, 1), self._sampled(data).places
            )
            labels = labels.transpose(0, 1).flatten(0, 1)[..., None].long()
            values["row_means"] = means.take_along_dim(labels.clamp(min=0), 1).masked_fill(
                labels < 0, torch.nan
            )
        return Draw.unchecked(
            **{name: self._by_chain(value, data) for name, value in values.items()}
        )

    def _resumable(self, data: Data) -> bool:
        return not data.rows.sharded

    def _finish(self, state: State, data: Data, generator: Generator) -> State:
        if data.rows.sharded:  # every rank ends with all the labels
            reels = state["reels"]
            labels = reels["labels"].map(lambda value: ranks.gather_rows(value, 2))
            chain = state["chain"].replace(labels=ranks.gather_rows(state["chain"].labels, 1))
            state = {**state, "chain": chain, "reels": {**reels, "labels": labels}}
        return super()._finish(state, data, generator)

    def _summarised(
        self, kept: dict[str, Any], chain: gibbs_dp.Chain, data: Data, generator: Generator
    ) -> State:
        rows, places, notes = self._sampled(data)
        sets = rows.shape[0]
        partition = torch.stack(
            [
                partitions.point_partition(own)
                for own in self._by_data_set(kept["labels"], sets).labels
            ]
        )
        prior = self._by_data_set(kept["density"].prior, sets).map(lambda value: value.mean(1))
        own = partition[:, rows.offset : rows.offset + rows.shape[1]]
        with self._lightly(data):
            statistics = _statistics_of(rows, prior, own, int(partition.max()) + 1, generator)
        return {
            "prior": prior,
            "statistics": statistics,
            "partition": _original(partition[:, None], places)[:, 0],
            "places": places,
            "notes": notes,
        }

    def _checked(self, state: State) -> dict[str, Tensor]:
        return {name: value for name, value in self._trace(state).items() if name != "row_means"}

    def _snapshots(self) -> Any:
        """The prior, statistics and alpha of the draws (B, T) behind the density."""
        state = self._fitted
        return self._by_data_set(self._frames(state, "density"), len(state["partition"]))

    def _density(self) -> Mixture:
        kept = self._snapshots()
        flat = kept.map(lambda value: value.flatten(0, 1))
        each = posterior_predictive(flat.prior, flat.statistics, flat.alpha)
        pooled = each.map(lambda value: value.unflatten(0, kept.alpha.shape).flatten(1, 2))
        order = pooled.log_weights.argsort(dim=-1, descending=True)
        pooled = pooled.take(order[:, : int(pooled.log_weights.isfinite().sum(-1).max())])
        return pooled.replace(log_weights=pooled.log_weights.log_softmax(-1))

    def _clusters(self) -> Mixture:
        return posterior_predictive(*self._described(), None)

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        kept = self._snapshots().to(generator.device)
        one = kept[:, spaced(index, count, kept.alpha.shape[1])]
        return posterior_draw(one.prior, one.statistics, generator)

    def _band(self) -> Mixture:
        kept = self._snapshots()[0]
        return posterior_draw(
            kept.prior, kept.statistics, draws.new_generator(0, 0, kept.alpha.device)
        )

    def _final_scalars(self) -> dict[str, float]:
        history, scalars = self.history, super()._final_scalars()
        for move in ("splits", "merges") if "splits" in history else ():
            scalars[f"acceptance/{move}"] = float(
                history[move].sum() / history[f"{move}_tried"].sum().clamp(min=1)
            )
        return scalars

    def _table(self, member: int) -> str:
        posterior = self.n_clusters_posterior()
        chances = posterior.reshape(-1, posterior.shape[-1])[member].tolist()
        likely = ", ".join(f"{k}: {p:.2f}" for k, p in enumerate(chances) if p >= 0.01)
        clusters, intervals = self._cluster_table(member), self._interval_table(member)
        return f"{clusters}\nP(number of clusters) {likely}\n{intervals}"


def _original(labels: Tensor, places: Tensor | None) -> Tensor:
    """Labels (B, T, N) of the input's rows, from those of the repeated rows."""
    if places is None:
        return labels
    return labels.take_along_dim(places[:, None].clamp(min=0), -1).masked_fill(
        places[:, None] < 0, -1
    )


def _statistics_of(
    rows: Rows, prior: Family, labels: Tensor, width: int, generator: Generator
) -> Statistics:
    """Statistics under fixed labels. Repeats centre the sums, and settle any missing cells."""
    statistics = Statistics.zeros((len(labels), width), rows.shape[-1], prior.diagonal, prior.mean)
    for _ in range(30 if rows.missing else 2):
        components, keys = (
            prior.posterior(statistics).expected(),
            draws.new_keys(len(labels), generator, rows.device),
        )
        flat = torch.zeros_like(statistics.count)
        statistics = assign(
            rows, components, flat, prior.diagonal, keys=keys, preset=labels, generator=generator
        ).statistics
    return statistics
