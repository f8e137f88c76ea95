"""Groups of cells that differ in few directions, which a tree in all would cut across."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.inference import subspaces
from torchbayes.inference.stream.cells import STRAY, Cells
from torchbayes.inference.variational.elbo import Settings

#: They are looked for while a stream has at most so many clusters, and at least so many cells.
FEW_CLUSTERS = 16
FEWEST_CELLS = 32
#: The most groups.
MOST_GROUPS = 32


def are_wanted(cells: Cells) -> bool:
    is_live = cells.count > 0
    has_few = (cells.labels * is_live).amax(1) < FEW_CLUSTERS
    return bool((has_few & (is_live.sum(1) >= FEWEST_CELLS)).any())


def in_subspaces(cells: Cells, settings: Settings, is_wide: bool) -> Tensor:
    """Labels (S, C) from the search of ``subspaces.py``, with the cells for its rows.

    They are all 0 unless they gain over one group.
    """
    weights = cells.count * (cells.labels != STRAY)
    total = weights.sum(1, keepdim=True).clamp(min=TINY)
    shares = (weights / total)[:, None]
    centred = (cells.points - shares @ cells.points) * (weights > 0)[..., None]
    inside = (linalg.diagonal(cells.within) if is_wide else cells.within) / total
    variances = (shares @ centred.square())[:, 0] + inside
    inverse = torch.where(cells.scales[:, 0] > 0, (variances + TINY).rsqrt(), 0.0)
    standard, floor = (centred * inverse[:, None]).float(), inside * inverse.square() + 1e-9
    leading = subspaces.leading(standard, floor, weights)
    if is_wide:  # the rows as they come
        unit = variances.mean(1, keepdim=True) + TINY
        other = subspaces.leading(
            (centred / unit.sqrt()[..., None]).float(), inside / unit + 1e-9, weights
        )
    else:
        other = subspaces.sphered(leading[: len(weights)], weights)
    spaces = concatenate([subspaces.flattest_columns(standard, floor, weights), leading, other])
    most = torch.full_like(total[:, 0], settings.max_clusters)
    generator = draws.new_generator(0, 0, weights.device)
    found = subspaces.best_groups(spaces, weights, settings.partition, most, MOST_GROUPS, generator)
    return (found.labels * (found.gain > 0)[:, None]).where(cells.labels != STRAY, STRAY)
