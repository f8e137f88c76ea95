"""What a fit keeps of its rows, and how far a new row lies from them.

A row's isolation is its mean distance to the nearest other rows of the sample. The sample's own
isolations calibrate that, as in conformal prediction (Bates and others, 2023).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition.neighbours import TREE_FEATURES
from torchbayes.clustering.prepare.encoding import Encoding, VectorEncoding
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.core import linalg, products
from torchbayes.core.records import Record
from torchbayes.core.selection import least_places
from torchbayes.core.special import lower_median
from torchbayes.data.rows import spans

#: The rows whose distances make up a row's isolation.
NEIGHBOURS = 10
#: Distances that are held at a time.
DISTANCE_CELLS = 2**20
#: Differences of coordinates that are held at a time, so that they stay in a processor's cache.
DIFFERENCE_CELLS = 2**17
#: A row is an outlier at even odds if its log isolation lies this many times as far above its
#: cluster's median as the upper quartile does. For normal values that is 3 standard deviations.
FENCE = 4.45
#: That distance is at least this, in case a cluster's rows are all but evenly spaced.
LEAST_SPREAD = 0.02
#: Directions cannot be far apart, so there it is enough to be more isolated than this share of
#: rows.
DIRECTION_QUANTILE = 0.99
#: The log odds of being an outlier for a typical row.
TYPICAL_LOG_ODDS = -8.0


class Nearest(NamedTuple):
    """The ``indices`` (N, k) of the sample's rows that are nearest to each row, and its
    isolation.
    """

    indices: Tensor
    log_isolation: Tensor


@dataclass(eq=False)
class Reference(Record):
    """One data set's sample, with what the fit learned about each of its n rows.

    Attributes:
        encoding: the coordinates in which rows are compared.
        labels: (n,), the rows' clusters.
        log_isolation: (n,).
        medians: (n,), the median log isolation of the row's cluster.
        fences: (n,), the log isolation beyond which a row near this one is an outlier.
        refits: (R, levels, n), the labels that each resample gave, and then its alternatives.
        structure: "apart", "touching", or "none" for a single population.
        is_informative: (D,), whether each column played a part.
    """

    sample: Sample
    encoding: Encoding
    labels: Tensor
    log_isolation: Tensor
    medians: Tensor
    fences: Tensor
    refits: Tensor
    structure: str
    is_informative: Tensor

    def nearest(self, x: Tensor) -> Nearest:
        encoding = self.encoding.to(x.device)
        return find_nearest(encoding(x), encoding(self.sample.x.to(x.device)))

    def outlier_probability(self, nearest: Nearest) -> Tensor:
        closest = nearest.indices[:, 0]
        device = nearest.indices.device
        medians = self.medians.to(device)[closest]
        fences = self.fences.to(device)[closest]
        return torch.sigmoid(
            TYPICAL_LOG_ODDS * (fences - nearest.log_isolation) / (fences - medians)
        )

    def p_value(self, nearest: Nearest) -> Tensor:
        """The share of the rows, with the new one counted, that are at least as isolated."""
        ordered, order = self.log_isolation.to(nearest.indices.device).sort()
        counts = self.sample.repeats.to(order.device)[order]
        below = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        # Equal isolations may differ in their last digits.
        places = torch.searchsorted(ordered, nearest.log_isolation.detach() - 1e-6)
        return (below[-1] - below[places] + 1).double() / (below[-1] + 1)

    @property
    def is_outlier(self) -> Tensor:
        return self.log_isolation > self.fences


def find_nearest(queries: Tensor, rows: Tensor) -> Nearest:
    """The nearest of the ``rows`` (n, F) to each query (N, F). An equal row is no neighbour.

    A query's missing coordinates are left out. The isolation is differentiable in the queries.
    """
    is_present = ~queries.isnan()
    has_missing = not bool(is_present.all())
    origin = lower_median(rows[:64].nan_to_num(0.0), 0)[0]
    are_the_rows = queries is rows and not has_missing
    rows = (rows if are_the_rows else rows.nan_to_num(0.0)) - origin
    queries = rows if are_the_rows else (queries - origin).nan_to_num(0.0)
    count = min(NEIGHBOURS + 1, len(rows))
    with torch.autocast(rows.device.type, enabled=False):
        indices = _nearest_indices(
            queries.detach(), rows, is_present if has_missing else None, count
        )
        # The search's own distances are too rough for near rows, and pass no gradient.
        parts = []
        for part in spans(len(queries), DIFFERENCE_CELLS // (count * rows.shape[1])):
            differences = rows[indices[part]] - queries[part, None]
            differences = differences * is_present[part, None] if has_missing else differences
            parts.append(torch.linalg.vecdot(differences, differences))
    squared = torch.cat([rows.new_zeros(0, count), *parts])
    if count > 1:
        is_itself = squared[:, :1] <= 1e-20
        squared = torch.where(is_itself, squared[:, 1:], squared[:, :-1])
    return Nearest(indices, (squared + 1e-20).sqrt().mean(1).log())


def _nearest_indices(
    queries: Tensor, rows: Tensor, is_present: Tensor | None, count: int
) -> Tensor:
    """(N, count), from the nearest. Only the coordinates that are present (N, F) count."""
    is_narrow = rows.shape[1] <= TREE_FEATURES
    if is_narrow and is_present is None and linalg.can_sync(rows) and type(rows) is Tensor:
        from scipy.spatial import KDTree

        ranks = list(range(1, count + 1))
        return torch.from_numpy(
            KDTree(rows.numpy()).query(_bounded(queries).numpy(), ranks)[1]
        ).long()

    if products.are_exact() and not is_narrow:
        least, most = rows.aminmax()
        rows = rows.float() if max(-float(least), float(most)) < 1e3 else rows
    squares = rows.square()
    norms = squares.sum(1)
    indices = [norms.new_zeros((0, count), dtype=torch.int64)]
    for part in spans(len(queries), DISTANCE_CELLS // len(rows)):
        own_norms = norms if is_present is None else is_present[part].to(rows) @ squares.mT
        gaps = linalg.times_transposed(-2 * _bounded(queries[part]).to(rows), rows).add_(own_norms)
        indices.append(least_places(gaps, count))
    return torch.cat(indices)


def _bounded(queries: Tensor) -> Tensor:
    """Queries whose squares cannot overflow."""
    return queries.clamp(-1e15, 1e15)


def set_fences(
    log_isolation: Tensor, labels: np.ndarray, encoding: Encoding
) -> tuple[Tensor, Tensor]:
    """For each row, its cluster's median log isolation, and where outliers begin."""
    values = log_isolation.cpu().numpy()
    medians = np.empty_like(values)
    spreads = np.empty_like(values)
    for cluster in np.unique(labels):
        inside = labels == cluster
        median, upper = np.quantile(values[inside], [0.5, 0.75])
        medians[inside] = median
        spreads[inside] = upper - median
    # A small cluster's own spread is too uncertain to be believed where it is narrow.
    spreads = np.maximum(spreads, max(np.quantile(values - medians, 0.75), LEAST_SPREAD))
    fences = medians + FENCE * spreads
    if isinstance(encoding, VectorEncoding) and encoding.cosine:
        fences = np.clip(np.quantile(values, DIRECTION_QUANTILE), medians + spreads, fences)
    return torch.from_numpy(medians).to(log_isolation), torch.from_numpy(fences).to(log_isolation)
