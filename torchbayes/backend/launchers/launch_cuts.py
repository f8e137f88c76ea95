"""Packs the arguments of the kernel that proposes cuts."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def fused(
    z: Tensor,
    weights: Tensor,
    rounding: Tensor,
    uniforms: Tensor,
    offered: Tensor,
    bins: int,
    reach: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The directions, thresholds and gains of four cuts through each set of rows ``z``."""
    from torchbayes.backend.cpu import cuts, runtime

    sets, size, dim = z.shape
    rows, array = runtime.array(z), runtime.array
    directions = np.zeros((sets, 4, dim))
    thresholds = np.zeros((sets, 4))
    gains = np.zeros((sets, 2))
    runtime.run(
        cuts.propose, sets, runtime.thread_count(50 * rows.size), rows, array(weights, z.dtype),
        array(rounding.expand(sets, 1, dim), z.dtype)[:, 0], array(uniforms),
        array(offered, z.dtype), reach, cuts.Cuts(directions, thresholds, gains),
        scratch=lambda: cuts.scratch(size, dim, len(uniforms), bins),
    )  # fmt: skip
    fields = directions, thresholds[..., None], gains
    directed, cut, gained = (torch.from_numpy(field.astype(rows.dtype)) for field in fields)
    return directed, cut, gained
