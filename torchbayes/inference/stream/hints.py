"""Groups of cells that differ in few directions, which a tree in all would cut across."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.records import concatenate
from torchbayes.core.special import TINY
from torchbayes.families import Family
from torchbayes.inference import subspaces
from torchbayes.inference.stream.cells import STRAY, Cells, rounding
from torchbayes.inference.variational.elbo import Settings

#: They are looked for while a stream has at most so many clusters, and at least so many cells.
FEW_CLUSTERS = 16
FEWEST_CELLS = 32
#: The most groups.
MOST_GROUPS = 32
#: They must gain so many nats a row. The two levels of a flag gain up to half as much.
LEAST_GAIN = 0.1
#: A column is coarse if its rounding has this share of its variance.
COARSE_SHARE = 0.01


def are_wanted(cells: Cells) -> bool:
    is_live = cells.count > 0
    has_few = (cells.labels * is_live).amax(1) < FEW_CLUSTERS
    return bool((has_few & (is_live.sum(1) >= FEWEST_CELLS)).any())


def in_subspaces(cells: Cells, prior: Family, settings: Settings, as_islands: bool) -> Tensor:
    """Labels (S, C) from the search of ``subspaces.py``, with the cells for its rows.

    They are all 0 unless they gain clearly over one group.
    With ``as_islands``, groups that touch are joined.
    """
    weights, is_wide = cells.count * (cells.labels != STRAY), cells.within.ndim == 3
    total = weights.sum(1, keepdim=True).clamp(min=TINY)
    shares = (weights / total)[:, None]
    centred = (cells.points - shares @ cells.points) * (weights > 0)[..., None]
    inside = (linalg.diagonal(cells.within) if is_wide else cells.within) / total
    grid = rounding(prior, len(inside))
    inside = inside + grid
    variances = (shares @ centred.square())[:, 0] + inside
    inverse = torch.where(cells.scales[:, 0] > 0, (variances + TINY).rsqrt(), 0.0)
    standard, floor = (centred * inverse[:, None]).float(), inside * inverse.square() + 1e-9
    # Once the columns are turned, the levels of a coarse one would pass for groups.
    muted = torch.where(grid < COARSE_SHARE * variances, 1.0, 1e-6)
    leading = subspaces.leading(standard * muted[:, None].float(), floor * muted**2, weights)
    if is_wide:  # the rows as they come
        unit = variances.mean(1, keepdim=True) + TINY
        other = subspaces.leading(
            (centred / unit.sqrt()[..., None]).float(), inside / unit + 1e-9, weights
        )
    else:
        other = subspaces.sphered(leading[: len(weights)], weights)
    # Among many columns, the flattest would be flags and ratings, whose levels are no clusters.
    columns = [] if as_islands else [subspaces.flattest_columns(standard, floor, weights)]
    spaces = concatenate([*columns, leading, other])
    most = torch.full_like(total[:, 0], settings.max_clusters)
    generator = draws.new_generator(0, 0, weights.device)
    found = subspaces.best_groups(spaces, weights, settings.partition, most, MOST_GROUPS, generator)
    labels = found.labels
    if as_islands:
        labels = subspaces.islands(found, weights, settings.partition, MOST_GROUPS)
    return (labels * (found.gain[:, None] > LEAST_GAIN * total)).where(cells.labels != STRAY, STRAY)
