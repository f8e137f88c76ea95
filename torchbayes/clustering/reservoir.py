"""A sample of constant size from a stream of rows (Vitter, 1985)."""

from __future__ import annotations

from typing import Any

import torch

from torchbayes.core import draws
from torchbayes.data import sparse
from torchbayes.data.prepared import Data

#: Rows that are kept.
SIZE = 16384
#: The clusters are found anew once this share of the sample has changed.
STALE = 0.05


def added(reservoir: dict[str, Any] | None, data: Data) -> dict[str, Any]:
    """The reservoir after more rows. A row's priority is a hash of its number in the stream."""
    held: dict[str, Any] = dict(reservoir or {"seen": 0, "fresh": 0})
    key = torch.zeros(1, dtype=torch.int64, device=data.rows.device)
    for _, x, weights in data.rows.blocks():
        weights = torch.ones_like(x[..., 0]) if weights is None else weights
        priority = draws.row_uniforms(key, held["seen"], x.shape[1])[0]
        parts, old = (x, weights.double(), priority), len(held.get("priority", ()))
        if old:
            before, x = sparse.alike(held["x"], x, data.n_features)
            pairs = (before, x), (held["weights"], weights), (held["priority"], priority)
            parts = torch.cat(pairs[0], 1), torch.cat(pairs[1], 1), torch.cat(pairs[2])
        kept = parts[2].topk(min(SIZE, len(parts[2]))).indices.sort().values
        held.update(x=parts[0][:, kept], weights=parts[1][:, kept], priority=parts[2][kept])
        held.update(
            seen=held["seen"] + len(priority), fresh=held["fresh"] + int((kept >= old).sum())
        )
    return held


def is_stale(reservoir: dict[str, Any]) -> bool:
    return reservoir["fresh"] > STALE * len(reservoir["priority"])
