"""Each point's nearest neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchbayes.clustering.partition.labelings import Array
from torchbayes.clustering.sizes import CHUNK_CELLS, LOW_DIMENSIONS
from torchbayes.core import products
from torchbayes.core.selection import least_places
from torchbayes.data.rows import spans

#: Neighbours that are looked up: enough that a resample still finds its own among them.
LISTED_NEIGHBOURS = 24


class Neighbours(NamedTuple):
    """The ``indices`` (n, k) of each point's nearest others, and their ``distances``."""

    distances: Array
    indices: Array

    def among(self, is_kept: Array) -> Neighbours:
        """The lists of the kept points, as if the others had never been there.

        A list that has run out ends in infinite distances.
        """
        indices = self.indices[is_kept]
        is_present = is_kept[indices]
        rows = np.arange(len(indices))[:, None]
        order = np.argsort(~is_present, axis=1, kind="stable")
        distances = np.where(is_present, self.distances[is_kept], np.inf)
        new_numbers = np.maximum(np.cumsum(is_kept) - 1, 0)
        return Neighbours(distances[rows, order], new_numbers[indices[rows, order]])


def nearest_neighbours(
    points: Array, device: torch.device, most: int = LISTED_NEIGHBOURS, n_queries: int | None = None
) -> Neighbours:
    """Exact neighbours among points (n, F), by matrix products on the ``device``.

    They are those of every point, or of the first ``n_queries``.
    """
    size, width = points.shape
    count = min(most, size - 1)
    n_queries = min(n_queries or size, size)
    if width <= LOW_DIMENSIONS:  # a k-d tree also keeps the digits of tiny clusters far apart
        from scipy.spatial import KDTree

        distances, indices = KDTree(points).query(points[:n_queries], count + 1)
        return Neighbours(distances[:, 1:], indices[:, 1:].astype(np.int64))

    dtype = torch.float32 if products.are_exact() else torch.float64
    z = torch.from_numpy(points - points.mean(0)).to(device, dtype)
    squares = z.square().sum(1)
    squared_distances, places = [], []
    for part in spans(n_queries, CHUNK_CELLS // size):
        gaps = torch.addmm(squares, z[part], z.mT, alpha=-2)
        gaps.diagonal(part.start).fill_(torch.inf)
        nearest = least_places(gaps, count)
        squared_distances.append(gaps.gather(1, nearest) + squares[part, None])
        places.append(nearest)
    distances = torch.cat(squared_distances).clamp(min=0).sqrt().cpu().double().numpy()
    return Neighbours(distances, torch.cat(places).cpu().numpy())
