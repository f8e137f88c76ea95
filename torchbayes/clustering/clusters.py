"""One data set's fitted clusters, and what they say about rows (N, D)."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from torchbayes.clustering.doubt import stability
from torchbayes.clustering.doubt.landmarks import Landmarks
from torchbayes.clustering.doubt.reference import Reference
from torchbayes.clustering.doubt.stability import Doubt
from torchbayes.clustering.explain import rules
from torchbayes.clustering.explain.profiles import Profile
from torchbayes.clustering.mixture.tree import ALTERNATIVES, Cut, Tree
from torchbayes.clustering.prepare.encoding import TableEncoding
from torchbayes.core.records import Record
from torchbayes.data import sparse
from torchbayes.data.copies import multiplicities, row_hashes
from torchbayes.engine.stateful import plain_arithmetic
from torchbayes.models.bases.mixture import FittedMixture

T = TypeVar("T")


@dataclass(eq=False)
class KnownRows(Record):
    """The sorted ``hashes`` (m,) of the rows whose class was given, and their ``labels`` (m,)."""

    hashes: Tensor
    labels: Tensor

    def look_up(self, x: Tensor) -> Tensor:
        """The given class (N,) of each row, or -1."""
        known = self.to(x.device)
        hashes = row_hashes(x.detach())
        places = torch.searchsorted(known.hashes, hashes).clamp(max=len(known.hashes) - 1)
        return torch.where(known.hashes[places] == hashes, known.labels[places], -1)


@dataclass(eq=False)
class Synopsis(Record):
    """What a saved model has in place of its rows.

    Attributes:
        width: that of the fitted rows, which for sparse ones is their packed length.
        structure, doubt, tree_of_rules: as they were saved; None after an edit.
    """

    landmarks: Landmarks
    width: int
    structure: str | None = None
    doubt: Doubt | None = None
    tree_of_rules: rules.RuleNode | None = None


class OutlierScore(Protocol):
    def probability(self, scores: Tensor, is_aside: Tensor) -> Tensor:
        """(N,), from the ``scores`` (K, N) of components of which some (K,) were set aside."""


class Stage(NamedTuple):
    """The clusters as they were before a split or a merge.

    A row may only go on to one of the ``successors`` (K before, K after) of its cluster here, which
    is why an edit moves no row of any other cluster.
    """

    mixture: FittedMixture
    cut: Cut
    successors: Tensor


@dataclass(eq=False)
class Clusters:
    """Groups of the components that data set ``member`` has in the ``mixture``.

    A fit has the rows of a ``reference``, and a saved model a ``synopsis``. One of format 2 has
    neither, and judges outliers by an ``outlier_score``.
    """

    mixture: FittedMixture
    member: int
    cut: Cut
    tree: Tree
    cosine: bool
    profile: Profile | None = None
    reference: Reference | None = None
    synopsis: Synopsis | None = None
    outlier_score: OutlierScore | None = None
    known: KnownRows | None = None
    stages: tuple[Stage, ...] = ()

    @property
    def count(self) -> int:
        return int((self.cut.weights > 0).sum())

    @property
    def numbers(self) -> list[int]:
        """The clusters' numbers, which can have gaps."""
        return self.cut.weights.nonzero()[:, 0].tolist()

    @property
    def alternatives(self) -> list[int]:
        return [count for count in self.tree.ranked() if count != self.count][:ALTERNATIVES]

    def scores(self, x: Tensor) -> Tensor:
        """The components' log weight plus log density (J, N)."""
        return self.mixture.scores(x, self.member)

    def coordinates(self, x: Tensor) -> Tensor:
        """The rows (N, F) in a space where a figure can show their distances."""
        if self.mixture.projection is not None:
            return self.mixture.projection[self.member, None].to(x.device)(x[None].double())[0]
        if self.landmarks is None:
            return self.mixture.features(x, self.member)
        encoding = self.landmarks.encoding.to(x.device)
        coordinates = encoding(x).nan_to_num(0.0)
        if isinstance(encoding, TableEncoding):
            return coordinates[:, self.landmarks.is_informative.to(x.device)[encoding.columns]]
        return coordinates

    def labels(self, x: Tensor, scores: Tensor | None = None) -> Tensor:
        """Each row's cluster (N,). The components' ``scores`` (K, N) may be at hand already."""
        scores = self.scores(x) if scores is None else scores
        labels = _best(self.cut, scores, self._allowed(x))
        if self.known is None:
            return labels
        classes = self._given_classes(self.known, x)
        return torch.where(classes >= 0, classes, labels)

    def probabilities(self, x: Tensor) -> Tensor:
        """(N, K)."""
        return self.log_probabilities(x).exp()

    def log_probabilities(self, x: Tensor) -> Tensor:
        """(N, K)."""
        pooled = _pooled(self.cut, self.scores(x)).mT
        if (allowed := self._allowed(x)) is not None:  # an edit moves no row to another cluster
            would_move = ~allowed.gather(1, pooled.argmax(1, keepdim=True))
            pooled = pooled.masked_fill(would_move & ~allowed, -torch.inf)
        pooled = pooled.log_softmax(1)
        if self.known is None:
            return pooled
        classes = self._given_classes(self.known, x)[:, None]
        certain = classes == torch.arange(pooled.shape[1], device=x.device)
        return torch.where(classes >= 0, certain.to(pooled).log(), pooled)

    def components(self, x: Tensor, scores: Tensor) -> Tensor:
        """Each row's likeliest component (N,) among those of its own cluster."""
        cut = self.cut.to(x.device)
        is_other = (cut.groups != self.labels(x, scores)[:, None]) | cut.aside
        return scores.mT.clamp(min=-1e30).masked_fill_(is_other, -torch.inf).argmax(1)

    def outlier_probability(self, x: Tensor) -> Tensor:
        if (landmarks := self.landmarks) is not None:
            return self._directed(x, landmarks.outlier_probability(landmarks.nearest(x)), 1.0)
        assert self.outlier_score is not None
        probability = self.outlier_score.probability(self.scores(x), self.cut.aside)
        return self._directed(x, probability, 1.0)

    def outlier_p_value(self, x: Tensor) -> Tensor:
        landmarks = self.require(self.landmarks, "outlier_p_value")
        return self._directed(x, landmarks.p_value(landmarks.nearest(x)), landmarks.least_p_value)

    def confidence(self, x: Tensor) -> Tensor:
        doubt, labels = self.require_doubt("confidence"), self.labels(x)
        nearest = self.require(self.landmarks, "confidence").nearest(x)
        staying = stability.confidence(doubt, nearest, labels)
        # Of a row without values, only the size of its cluster speaks.
        return torch.where(x.isnan().all(-1), self.cut.weights.to(staying)[labels], staying)

    def results(self, x: Tensor) -> dict[str, Tensor]:
        """All that is written for each row, with one search for its neighbours."""
        labels = self.labels(x)
        probability = self.probabilities(x).gather(1, labels[:, None])[:, 0]
        results = {"cluster": labels, "probability": probability.round(decimals=6)}
        if (landmarks := self.landmarks) is None:
            return {**results, "outlier": (self.outlier_probability(x) > 0.5).long()}
        nearest = landmarks.nearest(x)
        is_outlier = self._directed(x, landmarks.outlier_probability(nearest), 1.0) > 0.5
        results["outlier"] = is_outlier.long()
        if self.doubt is not None:
            confidence = stability.confidence(self.doubt, nearest, labels)
            results["confidence"] = confidence.round(decimals=3)
        p_values = self._directed(x, landmarks.p_value(nearest), landmarks.least_p_value)
        return {**results, "outlier_p_value": p_values.round(decimals=6)}

    def exemplars(self, x: Tensor, count: int) -> Tensor:
        """Indices (K, count) of different rows where each cluster is densest; -1 pads."""
        scores = self.scores(x)
        labels = self.labels(x, scores)
        pooled = _pooled(self.cut, scores)
        # Incomplete rows have fewer cells to be unlikely in, and so would seem the most typical.
        merit = pooled.double().clamp(min=-1e5) - 1e6 * x.isnan().sum(-1)
        is_own = labels == torch.arange(len(pooled), device=x.device)[:, None]
        first = multiplicities(x[None], torch.ones_like(merit[:1]))[0][0]
        is_own &= first == torch.arange(len(x), device=x.device)  # copies would show nothing new
        best = merit.masked_fill(~is_own, -torch.inf).topk(min(count, len(x)))
        indices = best.indices.masked_fill(best.values.isinf(), -1)
        return torch.nn.functional.pad(indices, (0, count - indices.shape[1]), value=-1)

    @functools.cached_property
    def landmarks(self) -> Landmarks | None:
        if self.reference is None:
            return None if self.synopsis is None else self.synopsis.landmarks
        with plain_arithmetic(self.reference.labels.device):
            return self.reference.landmarks()

    @functools.cached_property
    def doubt(self) -> Doubt | None:
        if self.reference is None or not len(self.reference.refits):
            return None if self.synopsis is None else self.synopsis.doubt
        return stability.measure(self.reference, len(self.cut.weights))

    @property
    def structure(self) -> str | None:
        source = self.reference or self.synopsis
        return None if source is None else source.structure

    @property
    def verdict(self) -> str:
        structure = self.require(self.structure, "verdict")
        return stability.verdict(structure, self.cut.weights, self.doubt)

    def tree_of_rules(self, depth: int) -> rules.RuleNode:
        """One that has at least this ``depth``."""
        if (reference := self.reference) is None:
            return self.require(
                None if self.synopsis is None else self.synopsis.tree_of_rules, "rules"
            )
        parts = reference.sample.x.double(), reference.labels, reference.sample.weights
        x, labels, weights = (part.cpu().numpy() for part in parts)
        return rules.grow_tree(x, labels, weights, self.mixture.model.fitted["kinds"], depth)

    def as_synopsis(self, with_rules: bool) -> Synopsis | None:
        """All that gives the same answers without the rows."""
        if self.reference is None:
            return self.synopsis
        reference = self.reference.in_cells()
        whole = (
            self if reference is self.reference else dataclasses.replace(self, reference=reference)
        )
        assert whole.landmarks is not None
        tree = self.tree_of_rules(rules.DEEPEST) if with_rules else None
        return Synopsis(whole.landmarks, self._width, self.structure, whole.doubt, tree)

    def require(self, part: T | None, name: str) -> T:
        """The ``part``, without which there is no ``name``."""
        if part is not None:
            return part
        if self.synopsis is not None:
            raise ValueError(
                f"This model was saved without its rows, and needs them for {name}. Save it with "
                "tb.save(model, path, rows=True), or refit it with fit(x, previous=model)."
            )
        raise ValueError(
            f"This model was saved by an earlier release, which kept too little for {name}. "
            "Refit it with fit(x) to get that."
        )

    def require_reference(self, name: str) -> Reference:
        return self.require(self.reference, name)

    def require_doubt(self, name: str) -> Doubt:
        self.require(self.structure, name)
        if self.doubt is None:
            raise ValueError(
                f"This model was fitted with resamples=0, so it has no {name}. Refit it without "
                "that."
            )
        return self.doubt

    @property
    def _width(self) -> int:
        if self.reference is not None:
            return self.reference.sample.x.shape[-1]
        return self.require(self.synopsis, "known classes").width

    def _allowed(self, x: Tensor) -> Tensor | None:
        """The clusters (N, K) that each row may be in after the edits, if there were any."""
        allowed = None
        for stage in self.stages:
            earlier = _best(stage.cut, stage.mixture.scores(x, self.member), allowed)
            allowed = stage.successors.to(x.device)[earlier]
        return allowed

    def _given_classes(self, known: KnownRows, x: Tensor) -> Tensor:
        if self.mixture.takes_sparse and (self.reference or self.synopsis):
            words = self.mixture.model.fitted["n_features"]
            x = sparse.in_width(x, self._width, words)  # as they were hashed
        return known.look_up(x)

    def _directed(self, x: Tensor, values: Tensor, fallback: float) -> Tensor:
        """The ``values``, but for rows of zeros, which under the cosine have no direction."""
        return torch.where(x.any(-1), values, fallback) if self.cosine else values


def _pooled(cut: Cut, scores: Tensor) -> Tensor:
    return cut[None].to(scores.device).pooled(scores[None])[0]


def _best(cut: Cut, scores: Tensor, allowed: Tensor | None) -> Tensor:
    if allowed is None:
        return cut.to(scores.device).likeliest(scores)
    return _pooled(cut, scores).masked_fill(~allowed.mT, -torch.inf).argmax(0)
