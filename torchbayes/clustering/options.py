"""Checking what a user asks of a ``Clustering``."""

from __future__ import annotations

import math
import numbers

import numpy as np
import torch
from torch import Tensor

from torchbayes.clustering.partition.geometry import Constraints
from torchbayes.clustering.prepare.sample import Sample
from torchbayes.clustering.sizes import LEAST_ROWS
from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserObject, UserRows
from torchbayes.data import inputs, ragged
from torchbayes.data.prepared import Data

Count = int | tuple[int, int] | Tensor | None
#: Probabilities have a column for every number up to the largest, so a class's must be modest.
LARGEST_CLASS = 9999


def checked_count(n_clusters: UserObject) -> Count:
    if isinstance(n_clusters, Tensor | np.ndarray):
        counts = torch.as_tensor(n_clusters).detach().cpu().clone()
        if counts.is_floating_point() or counts.dtype == torch.bool or (counts < 1).any():
            raise ValueError(
                f"n_clusters must hold whole numbers of at least 1, not {n_clusters!r}."
            )
        return counts if counts.ndim else int(counts)
    if isinstance(n_clusters, tuple | list):
        ends = [checks.whole("Each end of n_clusters", end) for end in n_clusters]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(
                f"A range for n_clusters is (low, high), not {n_clusters!r}. For a number for each "
                "data set of a batch, pass a tensor."
            )
        return ends[0], ends[1]
    return None if n_clusters is None else checks.whole("n_clusters", n_clusters)


def checked_size(size: UserObject) -> float | None:
    if size is None:
        return None
    is_number = isinstance(size, numbers.Real) and not isinstance(size, bool)
    if not is_number or not (0 < size < 1 or (size >= 1 and float(size).is_integer())):
        raise ValueError(
            f"min_cluster_size must be a whole number of rows, or a share below 1, not {size!r}."
        )
    return float(size) if size < 1 else int(size)


def constraints_for(
    n_clusters: Count, min_size: float | None, sample: Sample, data: Data, member: int
) -> Constraints:
    """What is asked of one data set, with sizes in points of its sample."""
    if isinstance(n_clusters, Tensor):
        if tuple(n_clusters.shape) != data.batch:
            raise ValueError(
                f"n_clusters has shape {tuple(n_clusters.shape)}, but the data have batch shape "
                f"{data.batch}; give one number for each data set."
            )
        n_clusters = int(n_clusters.flatten()[member])
    n_points = int(sample.repeats.sum())
    total = float(sample.weights.sum())
    fewest, most = (
        (n_clusters, n_clusters) if isinstance(n_clusters, int) else n_clusters or (1, n_points + 1)
    )
    if fewest > len(sample.x):
        raise ValueError(
            f"{fewest} clusters cannot be made from n_samples={len(sample.x)} distinct rows; ask "
            "for fewer."
        )
    if min_size is None:
        return Constraints(fewest, most, min(LEAST_ROWS, n_points // (2 * fewest)))
    share = min_size if min_size < 1 else min_size / total
    if share * fewest > 1 and fewest > 1:
        raise ValueError(
            f"{fewest} clusters of min_cluster_size={min_size} need more than the {total:,.0f} "
            "rows "
            "that there are; lower one of the two."
        )
    return Constraints(fewest, most, share * n_points - 1e-9)


def checked_labels(labels: UserNumbers, data: Data, x: UserRows = None) -> Tensor:
    """Known classes (B, N) of the rows ``x``, with -1 where they are unknown."""
    if ragged.is_ragged(x) and hasattr(labels, "__len__") and not isinstance(labels, Tensor):
        wanted, given = [len(one) for one in x], [math.prod(np.shape(one)) for one in labels]
        if given not in (wanted, [max(wanted)] * len(wanted)):
            raise ValueError(
                f"The data sets have {wanted} rows, but labels has {given}; give one for each row."
            )
        labels = [inputs.as_tensor(one, "labels") for one in labels]
    if ragged.is_ragged(labels):
        labels = ragged.pad([inputs.as_tensor(one, "labels") for one in labels], -1)
    try:
        values = inputs.as_tensor(labels, "labels").detach().to(data.rows.device)
    except ValueError:
        raise ValueError(
            "labels must be whole numbers, with -1 where the class is unknown. Turn names into "
            "numbers first, as pandas.factorize does."
        ) from None
    shape = (*data.batch, data.rows.shape[1])
    if tuple(values.shape) != shape:
        raise ValueError(
            f"labels has shape {tuple(values.shape)}; give one for each row, shape {shape}."
        )
    if not ((values == values.round()) & (values >= -1) & (values <= LARGEST_CLASS)).all():
        raise ValueError(
            f"labels must be whole numbers from 0 to {LARGEST_CLASS}, with -1 where the class is "
            "unknown."
        )
    return values.long().reshape(data.rows.shape[:2])
