"""Passes that score each tile of rows against its near components alone.

One pass of the first member sorts the rows by cluster, and shows which components reach each
tile. The other members are mostly candidates that differ from it in a few slots. Any
responsibilities give a true bound, so a shortlist can never overstate one.
"""

from __future__ import annotations

import numpy as np
import torch

from torchbayes.data.rows import Rows
from torchbayes.kernels.launch_assign import Pass
from torchbayes.kernels.launch_wishart import Moments

#: Shortlists repay the extra pass from this many components, and passes of all members, on.
LEAST_COMPONENTS, LEAST_PASSES = 12, 4
#: The most responsibilities that are held at once.
MOST_CELLS = 2**23
#: A component is listed where it has more than this share of a row: float32's rounding error.
FAINT = 6e-8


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
    order = shares[:, :size].argmax(0).argsort(kind="stable")
    padded = np.concatenate([order, np.arange(size, shares.shape[1])])
    reach = shares.T[padded].reshape(-1, survey.span, width).max(1)
    # A slot that differs from the first member's may reach anywhere, and the rows of a slot that
    # has gone may go anywhere.
    changed = (sizes != sizes[0]) | (moments.mean != moments.mean[0]).any(-1)
    orphaned = (sizes == 0) @ reach.T > 0.01
    index = torch.from_numpy(order)
    ordered = Rows.of(x[:, index], None if weights is None else weights[:, index])
    sharing = Pass(ordered, moments.mean.shape, False)
    sharing.listed = (reach > FAINT) | changed[:, None] | orphaned[..., None]
    return sharing
