"""All that the proposers and the score look at, for the points or for a resample of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition import communities, labelings
from torchbayes.clustering.partition.communities import Communities
from torchbayes.clustering.partition.graph import Graph, fuzzy_graphs
from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.partition.latent_classes import Table
from torchbayes.clustering.partition.neighbours import Neighbours, nearest_neighbours
from torchbayes.clustering.partition.point_mixtures import PointMixture
from torchbayes.clustering.partition.silhouette import Silhouettes
from torchbayes.clustering.prepare.points import Points


class Constraints(NamedTuple):
    """What the user asks for: ``fewest`` to ``most`` clusters, of at ``least_size`` points."""

    fewest: int
    most: int
    least_size: float

    def allow(self, labels: Array) -> bool:
        sizes = np.bincount(labels)
        return self.fewest <= len(sizes) <= self.most and bool(sizes.min() >= self.least_size)


class Geometry(NamedTuple):
    """Points (n, F), with their neighbours, communities and distances.

    Attributes:
        mixture: the mixture over the points, if they are low-dimensional.
        table: the points by level, if categories lead among their columns.
        components: (n,), the labels that a mixture gives to other points, or zeros.
        vote: the weight of those components' vote.
        islands: (n,), the groups that wide gaps part, or zeros.
        classes: (n,), each point's known class or -1.
    """

    values: Array
    neighbours: Neighbours
    communities: Communities
    silhouettes: Silhouettes
    mixture: PointMixture | None
    table: Table | None
    classes: Array
    components: Array
    islands: Array
    vote: float

    @classmethod
    def of(cls, points: Points, judged: Points, classes: Array, device: torch.device) -> Geometry:
        """The graph links the ``points``, and silhouettes are measured among the ``judged``.

        Mixtures and islands are added later.
        """
        neighbours = nearest_neighbours(points.values, device)
        (swept,) = communities.sweep(fuzzy_graphs([neighbours]))
        return cls(
            values=points.values,
            neighbours=neighbours,
            communities=swept,
            silhouettes=Silhouettes.of(judged.values),
            mixture=None,
            table=Table.of(points) if points.is_categorical else None,
            classes=classes,
            components=np.zeros_like(classes),
            islands=np.zeros_like(classes),
            vote=0.0,
        )

    @property
    def graph(self) -> Graph:
        return self.communities.graph

    @property
    def has_known_classes(self) -> bool:
        return bool((self.classes >= 0).any())

    def resamples(self, masks: Sequence[Array], rng: np.random.Generator) -> list[Geometry]:
        """The geometry of the points that each mask (n,) keeps. No distance is measured again."""
        lists = [self.neighbours.among(is_kept) for is_kept in masks]
        swept = communities.sweep(fuzzy_graphs(lists), rng)
        return [
            self._replace(
                values=self.values[is_kept],
                neighbours=neighbours,
                communities=own_communities,
                silhouettes=self.silhouettes.among(is_kept),
                mixture=None if self.mixture is None else self.mixture.among(is_kept),
                table=None if self.table is None else self.table.among(is_kept),
                classes=self.classes[is_kept],
                components=labelings.compact(self.components[is_kept]),
                islands=labelings.compact(self.islands[is_kept]),
            )
            for is_kept, neighbours, own_communities in zip(masks, lists, swept, strict=True)
        ]
