"""The search as the fit loop drives it, and the model that it ends with."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import TypedDict, cast

import torch
from torch import Generator, Tensor

from torchbayes.core.records import Record, concatenate
from torchbayes.data.projection import principal_axes
from torchbayes.data.rows import Rows
from torchbayes.families import Family, NormalLowRank, Summary
from torchbayes.families.low_rank.shared import with_scatter
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.inference.priors import PriorChoice
from torchbayes.inference.sequences import search
from torchbayes.inference.sequences.search import MarkovFit
from torchbayes.inference.sequences.trace import ALIKE, WINDOW, Trace, moving_means

#: Wide rows are told apart in so many directions.
DIRECTIONS = 12
#: The search has settled when a round that changes no state gains less, in nats a row.
TOLERANCE = 2e-3
MOST_ROUNDS = 200


@dataclass(eq=False)
class Reduction(Record):
    """Wide rows become (x - ``centre`` (B, 1, D)) @ ``basis`` (B, D, M). NaN is the centre."""

    centre: Tensor
    basis: Tensor

    @classmethod
    def of(cls, x: Tensor, weights: Tensor) -> Reduction:
        """The principal axes of neighbouring rows' means, in which lasting states stand out."""
        seen = weights[..., None] * ~x.isnan()
        centre = (seen * x.nan_to_num()).sum(1, keepdim=True) / seen.sum(1, keepdim=True)
        gaps = (x - centre).nan_to_num()
        spread = ((seen * gaps.square()).sum(1, keepdim=True) / seen.sum(1, keepdim=True)).sqrt()
        scales = spread.reciprocal().where(spread > 0, 0.0)
        z = gaps * scales * (weights > 0)[..., None]
        means = torch.stack([*map(moving_means, z, weights, [WINDOW // 2] * len(x))])
        # Where neighbours are not alike, those axes would pick out what only chance made so.
        likeness = (z[:, 1:] * z[:, :-1]).sum((1, 2)) / z.square().sum((1, 2)).sqrt()
        means = means.where((likeness > ALIKE)[:, None, None], z)
        axes = principal_axes(means * weights.sqrt()[..., None], min(DIRECTIONS, *x.shape[1:]))
        return cls(centre, scales.mT * axes)

    def __call__(self, x: Tensor) -> Tensor:
        points = (x - self.centre).nan_to_num() @ self.basis
        return points.masked_fill(x.isnan().all(-1, keepdim=True), torch.nan)


class Emissions(TypedDict):
    """A ``prior`` (B, 1), and the states' ``statistics`` (B, K)."""

    prior: Family
    statistics: Summary


class SequenceFit(Fit):
    """The keys are saved. States are in order of size, and unused ones have no weight."""

    #: What gives the rows' density, and what tells the states, after any ``reduction``.
    emissions: Emissions
    telling: Emissions
    reduction: Reduction | None
    row_weight: Tensor
    weights: Tensor
    transitions: Tensor


class Progress(TypedDict):
    """One data set's search."""

    chain: MarkovFit
    bound: float
    rounds: int
    #: The states that it had when it last tried splits.
    split_at: int
    settled: bool


class Segmenting(Algorithm[list[Progress]]):
    """Each step is a pass over every unsettled data set, and then its merges or splits."""

    def __init__(self, choice: PriorChoice, edges: list[Tensor], fewest: int, most: int) -> None:
        super().__init__(choice.data)
        self.whole = self.choice = choice
        self.fewest, self.most, self.reduction = fewest, most, None
        x, weights = choice.rows.load()
        if choice.is_wide:
            self.reduction = Reduction.of(x.double(), weights)
            x = self.reduction(x).nan_to_num()
            reduced = dataclasses.replace(self.data, rows=Rows.of(x, weights), cache={})
            self.choice = PriorChoice(None, "full", reduced)
        self.traces = [
            Trace.of(
                x[member, : own[-1]], weights[member, : own[-1]], own, self.choice.first[[member]]
            )
            for member, own in enumerate(edges)
        ]

    def start(self, generator: Generator) -> list[Progress]:
        states, seed = [], generator.initial_seed()
        for member, trace in enumerate(self.traces):
            width = max(_first_width(trace), self.fewest)
            # Each data set draws what it would draw alone.
            chain = search.start(
                trace, self.choice.first[[member]], width, generator.manual_seed(seed)
            )
            states.append(
                Progress(chain=chain, bound=-torch.inf, rounds=0, split_at=0, settled=False)
            )
        return states

    def step(self, state: list[Progress], generator: Generator) -> tuple[list[Progress], Monitored]:
        state = [*map(self._round, self.traces, state)]
        values = {
            "bound": [one["bound"] for one in state],
            "n_states": [one["chain"].width for one in state],
            "row_weight": [float(one["chain"].weight) for one in state],
        }
        like = state[0]["chain"].weight
        return state, {
            name: self.data.shaped(like.new_tensor(each)) for name, each in values.items()
        }

    def done(self, state: list[Progress]) -> bool:
        return all(one["settled"] or one["rounds"] >= MOST_ROUNDS for one in state)

    def converged(self, state: list[Progress]) -> Tensor:
        return torch.tensor([one["settled"] for one in state], device=self.data.rows.device)

    def finish(self, state: list[Progress], generator: Generator) -> Fit:
        chains = [one["chain"] for one in state]
        width = max(chain.width for chain in chains)
        parts = [self._finished(member, chain, width) for member, chain in enumerate(chains)]
        priors, statistics, wide_priors, wide_statistics, weights, transitions = zip(
            *parts, strict=True
        )
        converged = self.converged(state)
        note = f"The states still changed after {MOST_ROUNDS} rounds{self.data.naming(~converged)}."
        fit = {
            "emissions": Emissions(
                prior=concatenate(wide_priors), statistics=concatenate(wide_statistics)
            ),
            "telling": Emissions(prior=concatenate(priors), statistics=concatenate(statistics)),
            "reduction": self.reduction,
            "row_weight": torch.stack([chain.weight for chain in chains]),
            "weights": torch.stack(weights),
            "transitions": torch.stack(transitions),
            "converged": converged,
            "notes": [] if converged.all() else [note],
        }
        return cast(Fit, fit)

    def _round(self, trace: Trace, progress: Progress) -> Progress:
        if progress["settled"]:
            return progress
        before = search.adapted(progress["chain"], self.choice.learned)
        chain = search.passed(trace, before)
        bound, split_at, settled = float(chain.bound()), progress["split_at"], False
        moved = search.merged(chain, self.fewest, self.most)
        if moved is chain and abs(bound - progress["bound"]) < TOLERANCE * len(trace.x):
            # A start that ends with most of its states to spare was fine enough.
            is_crowded = max(split_at, _first_width(trace) // 3) < chain.width < self.most
            if is_crowded or chain.width < self.fewest:
                moved, split_at = search.split(trace, chain, self.fewest, self.most), chain.width
            if moved is chain:
                moved = search.coarser(trace, chain, self.fewest, self.choice.learned)
            settled = moved is chain
        rounds = progress["rounds"] + 1
        return Progress(chain=moved, bound=bound, rounds=rounds, split_at=split_at, settled=settled)

    def _finished(self, member: int, chain: MarkovFit, width: int) -> tuple:
        """One data set's part of the results, with ``width`` states."""
        order, spare = chain.statistics.order(), width - chain.width
        statistics = chain.tempered().take(order).widened(width)
        sizes = chain.statistics.count[0, order[0]].clamp(min=1e-9)
        transitions = chain.sticky.mean(chain.counts)[order[0]][:, order[0]]
        pad = torch.nn.functional.pad
        chain_parts = pad(sizes / sizes.sum(), (0, spare)), pad(transitions, (0, spare, 0, spare))
        if self.reduction is None:
            return chain.prior, statistics, chain.prior, statistics, *chain_parts
        prior, wide = self._wide_emissions(member, chain.shares[:, order[0]])
        return chain.prior, statistics, prior, wide.widened(width), *chain_parts

    def _wide_emissions(self, member: int, shares: Tensor) -> tuple[Family, Summary]:
        """Low-rank components about the covariance within the states. NaN counts as their mean."""
        x = self.data.rows.whole()[0][member, : len(shares)].double()
        masses = shares.mT * self.traces[member].weights
        means = masses @ x.nan_to_num() / (masses @ (~x.isnan()).double()).clamp(min=1e-9)
        gaps = (x - shares @ means).nan_to_num()
        prior, weights = self.whole.first[[member]], masses.sum(0)
        assert isinstance(prior, NormalLowRank)
        if self.whole.learned:
            columns = self.whole.columns
            floor = (1e-6 * columns.variance + columns.rounding)[[member], None]
            prior = prior.replace(origin=columns.centre[[member], None], floor=floor)
            freedom = (weights.sum() - len(means))[None]
            prior = with_scatter(prior, ((gaps.mT * weights) @ gaps)[None], freedom)
        z = prior.whitened((gaps + shares @ means)[None])[0]
        empty = prior.empty((0,))
        return prior, empty.of_labelled(z, shares.argmax(1), weights, len(means), prior.rank)[None]


def _first_width(trace: Trace) -> int:
    return min(search.FIRST_STATES, len(trace.x) // search.FIRST_ROWS + 1)
