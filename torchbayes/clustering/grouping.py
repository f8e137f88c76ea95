"""Fitting a mixture, unless it is fitted already, and then grouping its components."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbayes.clustering import affinity, build
from torchbayes.clustering.outliers import Typical
from torchbayes.clustering.profiles import Profile
from torchbayes.clustering.tree import Cut, Tree
from torchbayes.core.records import stack
from torchbayes.data.columns import column_statistics
from torchbayes.data.copies import multiplicities, typical_copies
from torchbayes.data.prepared import Data
from torchbayes.data.projection import Projection
from torchbayes.data.rows import Rows
from torchbayes.families.gaussian.densities import Elliptical
from torchbayes.families.user_likelihood import UserLikelihood
from torchbayes.inference.algorithm import Algorithm, Fit, Monitored
from torchbayes.models.bases.mixture import MixtureModel

#: Components are grouped on a sample of this many rows, or half as many for an embedding.
SAMPLE_ROWS = 16384


class GroupedFit(Fit, total=False):
    """``mixture`` is a model as plain values; ``trees`` and ``profiles`` are by data set."""

    mixture: dict[str, Any]
    metric: str
    trees: list[Tree]
    profiles: list[Profile]
    typical: Typical
    chosen: Cut
    #: (B,), the share of the rows that are outliers.
    outliers: Tensor
    #: For a stream: a sample of its rows, their weights and priorities, and those not yet fitted.
    reservoir: dict[str, Any]


class Plan(NamedTuple):
    """What a ``Clustering`` has picked for its data.

    Attributes:
        mixture: a model of its own, which the fit may change.
        algorithm: what fits that, or None if it is fitted.
        projection: the map to the rows that the algorithm sees.
        embedding: whether the components are tiles of wide rows.
    """

    mixture: MixtureModel
    algorithm: Algorithm[Any] | None
    projection: Projection | None
    metric: str
    embedding: bool


class Grouping(Algorithm[Any]):
    """The mixture's own steps, if any, and a grouping at the end."""

    def __init__(self, data: Data, plan: Plan, cut: Callable[[list[Tree]], Cut]) -> None:
        super().__init__(data)
        self.plan, self.inner, self.cut = plan, plan.algorithm, cut
        self.length = 1 if self.inner is None else self.inner.length
        self.resumable = self.inner is None or self.inner.resumable

    def advice(self) -> list[str]:
        return [] if self.inner is None else self.inner.advice()

    def start(self, generator: Generator) -> Any:
        return False if self.inner is None else self.inner.start(generator)

    def step(self, state: Any, generator: Generator) -> tuple[Any, Monitored]:
        if self.inner is None:
            return True, {"n_clusters": self.plan.mixture.n_clusters.expand(self.data.batch)}
        return self.inner.step(state, generator)

    def done(self, state: Any) -> bool:
        return state if self.inner is None else self.inner.done(state)

    def finish(self, state: Any, generator: Generator) -> GroupedFit:
        mixture, data = self.plan.mixture, self.data
        notes: list[str] = []
        if self.inner is not None:
            own = self.inner.finish(state, generator)
            notes = own.get("notes", [])
            seed = generator.initial_seed()
            whole: Fit = {"history": {}, **own, "notes": notes, "seed": seed}
            mixture._adopt({**whole, "projection": self.plan.projection}, data)
        x, weights = data.rows.sample(SAMPLE_ROWS // (1 + self.plan.embedding)).load()
        totals = _total_weight(data.rows)
        parts = [
            self._grouped(member, x[member][own > 0], own[own > 0], totals[member], generator)
            for member, own in enumerate(weights)
        ]
        trees, profiles, typicals, samples = (list(part) for part in zip(*parts, strict=True))
        chosen, typical = self.cut(trees), stack(typicals)
        shares = [
            (
                typical[i, None].outlier_probability(scores.mT[None], chosen[i, None])[0] > 0.5
            ).double()
            @ own
            / own.sum()
            for i, (scores, own) in enumerate(samples)
        ]
        return {
            "mixture": mixture._as_values(),
            "metric": self.plan.metric,
            "trees": trees,
            "profiles": profiles,
            "typical": typical,
            "chosen": chosen,
            "outliers": torch.stack(shares),
            "notes": notes,
        }

    def _grouped(
        self, member: int, x: Tensor, weights: Tensor, total: Tensor, generator: Generator
    ) -> tuple[Tree, Profile, Typical, tuple[Tensor, Tensor]]:
        mixture, data = self.plan.mixture, self.data
        own = member if len(mixture._weights()) > 1 else 0
        rows, copies = Rows.of(x[None], weights[None]), 1.0
        gathered = multiplicities(x[None], weights[None])[1][0]
        if (gathered > 1).any():
            copies = float(typical_copies(rows, lambda: column_statistics(rows, False).rounding))
        x, weights = x[gathered > 0], gathered[gathered > 0]
        scores = mixture._member_scores(x, own).mT
        mass = build.responsibilities(scores) * weights.float()[:, None]
        z, rounding = mixture._features(x, mass, own, generator)
        size = float(total) / copies
        sample = build.Sample(z, rounding, scores, weights / copies, size)
        normal = isinstance(mixture._clusters().components, Elliptical | UserLikelihood)
        kind = "embedding" if self.plan.embedding else "numbers" if normal else "categories"
        tree = build.tree(sample, mixture._weights()[own], kind)
        overlap = affinity.overlap(mass / weights.float()[:, None], weights.float())
        profile = Profile.of(
            x, scores.argmax(-1), weights, overlap, total, data.n_features, data.kinds
        )
        whole = ~x.isnan().any(-1)
        whole |= ~whole.any()
        return tree, profile, Typical.of(scores[whole], mass[whole]), (scores, weights)


def _total_weight(rows: Rows) -> Tensor:
    """(B,), over all ranks."""
    total = torch.zeros(rows.shape[0], dtype=torch.float64, device=rows.device)
    for x, weights in rows.read():
        total += x.shape[1] if weights is None else weights.sum(-1)
    return rows.total(total)
