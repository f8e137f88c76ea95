"""How well the clusters, and single rows, survive a refit on other rows (Hennig, 2007)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.doubt.landmarks import Nearest, means_by_cell
from torchbayes.clustering.doubt.reference import Reference
from torchbayes.clustering.partition import labelings
from torchbayes.core.records import Record

#: Clusters that are apart are clear if their mean stability is at least this, Hennig's "stable".
CLEAR_STABILITY = 0.75
#: A few resamples can all agree by luck. So the row's cluster's average counts as this many more.
PRIOR_RESAMPLES = 2.0
#: Where no near cell has rows of a cluster, its average speaks with this weight.
FAINT_VOICE = 1e-6


@dataclass(eq=False)
class Doubt(Record):
    """What the resamples showed.

    Attributes:
        stability: (K,), each cluster's mean Jaccard overlap with its best match; NaN if unused.
        members: (M, U), the share of each cell's rows that are in each cluster.
        staying: (M, U), how often those fell in that match.
        columns: (K,), each cluster's column there. Unused numbers share the last.
    """

    stability: Tensor
    members: Tensor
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
    stayed = np.zeros(len(labels))
    for refit in refits:
        shared = np.zeros((width, labelings.count(refit)))
        shared[: labelings.count(labels)] = labelings.contingency(labels, refit, weights)
        overlap = shared / np.maximum(sizes[:, None] + shared.sum(0) - shared, 1e-300)
        stability += overlap.max(1) / len(refits)
        stayed += refit == overlap.argmax(1)[labels]
    average = np.bincount(labels, stayed * weights, width) / np.maximum(sizes, 1e-300) / len(refits)
    own = (stayed + PRIOR_RESAMPLES * average[labels]) / (len(refits) + PRIOR_RESAMPLES)
    staying = np.where(labels[:, None] == np.arange(width), own[:, None], average)
    stability[sizes == 0] = np.nan
    is_member = (labels[:, None] == np.arange(width)) + FAINT_VOICE
    fields = stability[columns], is_member, is_member * staying, columns
    overlaps, voices, votes, places = (
        torch.from_numpy(one).to(reference.labels.device) for one in fields
    )
    members, stayers = (means_by_cell(one, reference.owners) for one in (voices, votes))
    return Doubt(overlaps, members.float(), (stayers / members).float(), places)


def confidence(doubt: Doubt, nearest: Nearest, labels: Tensor) -> Tensor:
    """(N,): how often the nearest rows of a row's own cluster stayed with it."""
    doubt, cells = doubt.to(labels.device), nearest.indices
    columns = doubt.columns[labels, None]
    weights = doubt.members[cells, columns].double() / nearest.ranks
    return ((weights * doubt.staying[cells, columns]).sum(1) / weights.sum(1)).clamp(0, 1)


def verdict(structure: str, weights: Tensor, doubt: Doubt | None) -> str:
    """From the test against a single population, and the stability of clusters of these weights."""
    if structure == "none" or int((weights > 0).sum()) == 1:
        return "none"
    is_stable = doubt is None or float((weights * doubt.stability).nansum()) >= CLEAR_STABILITY
    return "clear" if structure == "apart" and is_stable else "weak"
