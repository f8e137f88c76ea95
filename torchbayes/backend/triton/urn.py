"""Clusters' posteriors under rank-one updates, for the kernels that move one row at a time.

Each cluster has an *entry* in memory: its count, log det W, a score, its mean, and a matrix W whose
W'W is the inverse of its posterior scale. W is stored by columns, or as one row if it is diagonal.
A program is one chain and one warp, and waits at a barrier after every write that it reads again.
"""

import triton
import triton.language as tl

from torchbayes.backend.triton.forms import NARROW
from torchbayes.backend.triton.tiles import FULL

BLOCK = tl.constexpr(NARROW)
#: Where the parts of an entry start.
COUNT, VOLUME, SCORE = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)
MEAN, ROOT = tl.constexpr(NARROW), tl.constexpr(2 * NARROW)
#: Taking a row out has lost too many digits if it leaves less than this of a determinant.
LEAST_LEFT = tl.constexpr(1e-6)


@triton.jit
def clear(entry: tl.tensor, blank: tl.tensor, cells: int) -> None:
    """Empty a cluster: ``blank`` is the prior's entry."""
    tl.debug_barrier()
    for first in range(0, cells, BLOCK):
        places = first + tl.arange(0, BLOCK)
        tl.store(entry + places, tl.load(blank + places))
    tl.debug_barrier()


@triton.jit
def shift(
    entry: tl.tensor, row: tl.tensor, sign: tl.constexpr, kappas: tl.tensor, dim: int,
    form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Add a row or take it out, by Potter's update of W. The result is 1 if digits were lost."""
    features = tl.arange(0, BLOCK)
    is_feature = features < dim
    count, volume = tl.load(entry + COUNT), tl.load(entry + VOLUME)
    mean = tl.load(entry + MEAN + features)
    kappa = tl.load(kappas + tl.minimum(features, dim - 1)) + count
    gap = tl.load(row + features, is_feature, 0.0) - mean
    step = sign / (kappa + sign)
    gain = step * kappa
    if form == FULL:
        cells = entry + ROOT + features[:, None] * BLOCK + features[None, :]
        root = tl.load(cells, is_feature[:, None], 0.0)
        z = tl.sum(root * gap[:, None], 0)
        growth = tl.maximum(1 + gain * tl.sum(z * z), LEAST_LEFT / 2)
        pull = z * gain / (growth + tl.sqrt(growth))
        root -= tl.sum(root * z[None, :], 1)[:, None] * pull[None, :]
        tl.debug_barrier()
        tl.store(cells, root, is_feature[:, None])
        volume -= tl.log(tl.max(growth)) / 2
    else:
        diagonal = tl.load(entry + ROOT + features)
        growth = tl.maximum(1 + gain * (diagonal * gap) * (diagonal * gap), LEAST_LEFT / 2)
        tl.debug_barrier()
        tl.store(entry + ROOT + features, diagonal / tl.sqrt(growth))
        volume -= tl.sum(tl.log(growth)) / 2
    tl.store(entry + COUNT, count + sign)
    tl.store(entry + VOLUME, volume)
    tl.store(entry + MEAN + features, mean + gap * step)
    tl.debug_barrier()
    return (tl.min(growth) < LEAST_LEFT).to(tl.int32)


@triton.jit
def scores(
    entries: tl.tensor, is_inside: tl.tensor, row: tl.tensor, kappas: tl.tensor, dfs: tl.tensor,
    constants: tl.tensor, dim: int, form: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The log weight plus the log predictive density of a row, under a block of ``entries``.

    A cluster that the row ``is_inside`` is scored without it. ``constants`` has the terms that
    depend only on the count.
    """
    features = tl.arange(0, BLOCK)
    count = tl.load(entries + COUNT)
    sign = 1 - 2 * is_inside.to(tl.float64)
    if form == FULL:
        z = tl.zeros((entries.shape[0], BLOCK), tl.float64)
        for column in range(dim):
            gap = tl.load(row + column) - tl.load(entries + MEAN + column)
            cells = entries[:, None] + ROOT + column * BLOCK + features[None, :]
            z += tl.load(cells) * gap[:, None]
        fall = _fall(tl.sum(z * z, 1), tl.load(kappas) + count, tl.load(dfs) + count, sign)
    else:
        cells = entries[:, None] + features[None, :]
        gaps = tl.load(row + features, features < dim, 0.0)[None, :] - tl.load(cells + MEAN)
        z = tl.load(cells + ROOT) * gaps
        own = tl.minimum(features, dim - 1)[None, :]
        kappa, df = tl.load(kappas + own) + count[:, None], tl.load(dfs + own) + count[:, None]
        fall = tl.sum(_fall(z * z, kappa, df, sign[:, None]), 1)
    others = count.to(tl.int32) - is_inside.to(tl.int32)
    return tl.load(constants + others) + tl.load(entries + VOLUME) - fall


@triton.jit
def _fall(square: tl.tensor, kappa: tl.tensor, df: tl.tensor, sign: tl.tensor) -> tl.tensor:
    change = sign * square * kappa / (kappa + sign)
    return (sign * df + 1) * tl.log(tl.maximum(1 + change, 1e-30)) / 2
