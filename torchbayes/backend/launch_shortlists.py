"""Passes that score each tile of rows against its near components alone.

One pass of the first member sorts the rows by cluster, and shows which components reach each
tile. The other members are mostly candidates that differ from it in a few slots. Any
responsibilities give a true bound, so a shortlist can never overstate one.
"""

from __future__ import annotations

import functools

import numpy as np
import torch

from torchbayes.backend.launch_assign import Pass
from torchbayes.backend.launch_wishart import Moments
from torchbayes.data.rows import Rows

#: Shortlists repay the extra pass from this many components, and passes of all members, on.
LEAST_COMPONENTS, LEAST_PASSES = 12, 4
#: The most responsibilities that are held at once.
MOST_CELLS = 2**23
#: A component is listed where it has more than this share of a row: float32's rounding error.
FAINT = 6e-8
#: The changes in a component's peak log density, in nats, past which its lists no longer hold.
WIDENED, NARROWED = 0.25, 1.0


def prepared(rows: Rows, moments: Moments, densities: tuple[np.ndarray, ...], count: int) -> Pass:
    """A pass to be run ``count`` times, first with these ``densities`` (S, K)."""
    (members, width, dim), (sets, size, _), sizes = moments.mean.shape, rows.shape, moments.size
    few = np.count_nonzero(sizes[0]) < LEAST_COMPONENTS or members * count < LEAST_PASSES
    if few or sets > 1 or size * max(width, dim) > MOST_CELLS:
        return Pass(rows, moments.mean.shape, False)
    x, weights = rows.whole()
    x = x.to(rows.dtype).contiguous()
    survey = Pass(Rows.of(x), (1, width, dim), False)
    shares = survey.shares(*(field[:1] for field in densities))[0]
    # A row's mean slot sorts it by its cluster, and within that by its second best.
    order = (np.arange(width, dtype=shares.dtype) @ shares)[:size].argsort(kind="stable")
    padded = np.concatenate([order, np.arange(size, shares.shape[1])])
    reach = _in_tiles((shares > FAINT).take(padded, 1), survey.span)
    # A slot that differs from the first member's may reach anywhere, and its rows go anywhere.
    changed = (sizes != sizes[0]) | (moments.mean != moments.mean[0]).any(-1)
    loose = _in_tiles((changed.astype(shares.dtype) @ shares > 0.5).take(padded, 1), survey.span)
    index = torch.from_numpy(order)
    ordered = Rows.of(x[:, index], None if weights is None else weights[:, index])
    sharing = Pass(ordered, moments.mean.shape, False)
    sharing.listed = np.ascontiguousarray(reach.T) | changed[:, None] | loose[..., None]
    return sharing


def reopen(sharing: Pass, change: np.ndarray) -> None:
    """Lengthen the lists after a ``change`` (S, K) in the components' peak log densities.

    One that has widened may reach any tile. One that has narrowed may drop rows on any other.
    """
    for member in np.flatnonzero(np.abs(change).max(-1) > WIDENED) if len(sharing.listed) else ():
        listed = sharing.listed[member]
        listed[listed[:, change[member] > NARROWED].any(-1)] = True
        listed[:, np.abs(change[member]) > WIDENED] = True


def _in_tiles(marked: np.ndarray, span: int) -> np.ndarray:
    """Whether any row (..., N) of each tile is marked. Eight are tested at once, as one word."""
    words = marked.view(np.uint64).reshape(len(marked), -1, span // 8)
    return functools.reduce(np.bitwise_or, np.moveaxis(words, -1, 0)) != 0
