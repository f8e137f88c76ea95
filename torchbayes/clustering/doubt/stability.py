"""How well the clusters, and single rows, survive a refit on other rows (Hennig, 2007)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.doubt.reference import Nearest, Reference
from torchbayes.clustering.partition import labelings

#: Clusters that are apart are clear if their mean stability is at least this, Hennig's "stable".
CLEAR_STABILITY = 0.75
#: A few resamples can all agree by luck. So the row's cluster's average counts as this many more.
PRIOR_RESAMPLES = 2.0


class Doubt(NamedTuple):
    """What the resamples showed.

    Attributes:
        stability: (K,), each cluster's mean Jaccard overlap with its best match; NaN if unused.
        staying: (n, U), how often each row of the sample fell in that match.
        columns: (K,), each cluster's column there. Unused numbers share the last.
    """

    stability: Tensor
    staying: Tensor
    columns: Tensor


def measure(reference: Reference, n_numbers: int) -> Doubt:
    """Match each cluster in every refit. Their numbers lie below ``n_numbers``."""
    used, labels = np.unique(reference.labels.cpu().numpy(), return_inverse=True)
    width = len(used) + 1
    columns = np.full(n_numbers, len(used))
    columns[used] = np.arange(len(used))
    weights = reference.sample.weights.cpu().numpy()
    refits = reference.refits[:, 0].cpu().numpy().astype(np.int64)
    sizes = np.bincount(labels, weights, width)
    stability = np.zeros(width)
    staying = np.zeros((len(labels), width))
    for refit in refits:
        shared = np.zeros((width, labelings.count(refit)))
        shared[: labelings.count(labels)] = labelings.contingency(labels, refit, weights)
        overlap = shared / np.maximum(sizes[:, None] + shared.sum(0) - shared, 1e-300)
        stability += overlap.max(1) / len(refits)
        staying += refit[:, None] == overlap.argmax(1)
    rows = np.arange(len(labels))
    stayed = staying[rows, labels]
    average = np.bincount(labels, stayed * weights, width) / np.maximum(sizes, 1e-300) / len(refits)
    staying /= len(refits)
    staying[rows, labels] = (stayed + PRIOR_RESAMPLES * average[labels]) / (
        len(refits) + PRIOR_RESAMPLES
    )
    stability[sizes == 0] = np.nan
    device = reference.labels.device
    fields = stability[columns], staying, columns
    return Doubt(*(torch.from_numpy(field).to(device) for field in fields))


def confidence(doubt: Doubt, reference: Reference, nearest: Nearest, labels: Tensor) -> Tensor:
    """(N,): how often the nearest rows of a row's own cluster stayed with it."""
    indices = nearest.indices
    device = labels.device
    is_fellow = reference.labels.to(device)[indices] == labels[:, None]
    ranks = torch.arange(1, indices.shape[1] + 1, device=device)
    weights = (is_fellow + 1e-3) / ranks.double()
    staying = doubt.staying.to(device)[indices, doubt.columns.to(device)[labels, None]]
    return ((weights * staying).sum(1) / weights.sum(1)).clamp(0, 1)


def verdict(reference: Reference, weights: Tensor, doubt: Doubt | None) -> str:
    """From the test against a single population, and the stability of clusters of these weights."""
    if reference.structure == "none" or int((weights > 0).sum()) == 1:
        return "none"
    is_stable = doubt is None or float((weights * doubt.stability).nansum()) >= CLEAR_STABILITY
    return "clear" if reference.structure == "apart" and is_stable else "weak"
