"""Packs the factors of a batch of normals once, for scoring a few rows at a time."""

from __future__ import annotations

import math
import weakref

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.core import linalg
from torchbayes.core.aliases import Saved

#: With more rows than this, a matrix product is quicker.
MOST_ROWS = 4
#: With fewer cells in all the factors, loading the kernel is never repaid.
LEAST_CELLS = 2**18

_packed: weakref.WeakKeyDictionary[Saved, tuple[np.ndarray, ...]] = weakref.WeakKeyDictionary()


def row_novelty(x: Tensor, novelty: Saved, missing: bool, shape: float) -> Tensor | Refusal:
    is_few = x.shape[1] <= MOST_ROWS and len(x) * x.shape[2] ** 2 >= LEAST_CELLS
    if missing or novelty.score.rough is None or x.dtype != torch.float32 or not is_few:
        return Refusal("the kernel is for a few complete float32 rows under many large normals")
    if x.requires_grad or not linalg.is_plain_autograd():
        return Refusal("the kernel gives no derivatives")
    from torchbayes.backend.cpu.novelty import novelty as kernel

    if novelty not in _packed:
        _packed[novelty] = _pack(novelty)
    gaps, result = np.empty(x.shape[2], np.float32), np.empty(x.shape[:2], np.float32)
    kernel(np.ascontiguousarray(x.numpy()), *_packed[novelty], shape, gaps, result)
    return torch.from_numpy(result) if math.isfinite(result.sum()) else Refusal("it overflowed")


def _pack(novelty: Saved) -> tuple[np.ndarray, ...]:
    from torchbayes.backend.cpu import simd
    from torchbayes.backend.cpu.runtime import aligned, array

    parts, lanes = novelty.score.rough, simd.NARROW_BYTES // 4
    assert parts is not None
    sets, _, dim = parts.loc.shape
    padded = torch.nn.functional.pad(parts.whiten[:, 0], (0, 0, lanes, 0))
    strips = torch.cat([padded[:, end : end + lanes, :end].mT for end in range(dim, 0, -lanes)], 1)
    held = aligned(sets, strips[0].numel(), np.float32).reshape(strips.shape)
    held[:] = strips.numpy()
    return array(parts.loc[:, 0]), held, array(torch.stack(novelty.curve.tensors(), 1))
