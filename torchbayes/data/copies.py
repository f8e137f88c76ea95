"""Rows that are copies of one another.

A copy adds weight but no evidence about the shape of the data. Taken at face value, copies make a
learned prior's scale collapse until each distinct row is a cluster. So the search divides all
weights by the typical number of copies, which is Kish's (1965) design effect.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchbayes.core import constants, draws, repeatable
from torchbayes.core.special import TINY, weighted_quantiles
from torchbayes.data.rows import Rows

#: The sample that is searched for copies has at most so many rows,
SAMPLE_ROWS = 16384
#: and so many cells.
SAMPLE_CELLS = 2**20
#: Distinct rows that are examined.
PROBES = 256
#: The fewest that can show a spread of their own.
FEWEST = 16
#: Fewer copies than this on average do no harm, and are not looked into.
HARMLESS = 1.2
#: Cells that are hashed at a time, since each takes several temporaries of eight bytes.
HASHED_CELLS = 2**20


def row_hashes(x: Tensor) -> Tensor:
    """An integer (...) for each row (..., D) that is the same for equal rows, in any precision."""
    if x.ndim > 1 and x.shape[-2] > 1 and x.numel() > HASHED_CELLS:
        return torch.cat([row_hashes(half) for half in x.chunk(2, -2)], -1)
    bits = (x.double() + 0.0).nan_to_num(torch.inf).contiguous().view(torch.int64)
    codes = constants.vector(_column_codes, x.shape[-1], x)
    return (bits >> 32).bitwise_xor_(bits).mul_(codes).sum(-1)


def _column_codes(count: int, device: torch.device) -> Tensor:
    codes = draws.scramble(torch.arange(1, count + 1, device=device))
    return (codes ^ (codes >> 31)) | 1


def multiplicities(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """For rows (B, N, D), the first row (B, N) that equals each, and the weight gathered there."""
    ordered, order = row_hashes(x).sort(stable=True)
    places = torch.arange(x.shape[1], device=x.device).expand_as(order)
    starts = places.masked_fill(ordered.diff(dim=-1, prepend=ordered[:, :1]) == 0, 0)
    first = order.scatter(1, order, order.gather(1, starts.cummax(-1).values))
    return first, repeatable.scatter_add(torch.zeros_like(weights), 1, first, weights)


def typical_copies(rows: Rows, rounding: Callable[[], Tensor]) -> Tensor:
    """How often (B,) a row is repeated, beyond what its ``rounding`` variance (B, D) explains.

    On a coarse grid, independent rows coincide by chance. So only rows whose neighbouring cells
    of the grid are empty are counted.
    """
    x, weights = rows.sample(max(min(SAMPLE_ROWS, SAMPLE_CELLS // rows.shape[-1]), 256)).load()
    gathered = multiplicities(x, weights)[1]
    if not (_design_effect(gathered) > HARMLESS).any():
        return torch.ones_like(gathered[:, 0])
    cells = (x.double() / (12 * rounding()[:, None]).sqrt()).nan_to_num(0.0)
    uniforms = draws.row_uniforms(torch.zeros_like(x[:, 0, 0]).long(), 0, x.shape[1])
    probes = (uniforms * (gathered > 0)).topk(min(PROBES, x.shape[1])).indices
    steps = torch.cdist(cells.take_along_dim(probes[..., None], 1), cells, p=torch.inf)
    crowded = ((steps > 0) & (steps < 1.5) & (gathered > 0)[:, None]).any(-1)
    isolated = gathered.gather(1, probes) * ~crowded
    effect = _design_effect(isolated)
    return torch.where(((isolated > 0).sum(-1) >= FEWEST) & (effect > HARMLESS), effect, 1.0)


def _design_effect(gathered: Tensor) -> Tensor:
    """sum w^2 / sum w. The heaviest twentieth is capped: a point mass is a cluster, not a copy."""
    capped = gathered.minimum(weighted_quantiles(gathered, gathered > 0, (0.95,)).mT)
    return capped.square().sum(-1) / capped.sum(-1).clamp(min=TINY)
