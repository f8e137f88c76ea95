"""A sample of constant size from a stream of rows (Vitter, 1985), and the stream's novelties."""

from __future__ import annotations

from typing import TypedDict

import torch
from torch import Tensor

from torchbayes.clustering.clusters import Clusters
from torchbayes.clustering.prepare.sample import KEPT, SUBSAMPLE_ROWS, UNKNOWN
from torchbayes.core import draws
from torchbayes.data import sparse
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows

#: The clusters are found anew once this share of the sample has changed,
STALE = 0.05
#: or this many more rows lie far from every cluster.
SURPRISES = 20
#: The latest such rows that are kept. Late in a stream, the sample would hold too few of them.
NOVELTIES = 512
#: The outlier probability above which a row is one.
NOVEL_PROBABILITY = 0.99
#: Rows of one call that are looked at for that.
EXAMINED_ROWS = 4096


class Reservoir(TypedDict):
    """Rows (B, n, D) with their weights (B, n). The keys are saved."""

    x: Tensor
    weights: Tensor
    #: (n,), a hash of each row's number in the stream. The highest stay.
    priority: Tensor
    #: The rows so far, and those in the sample that the clusters have not seen.
    seen: int
    fresh: int
    novel_x: Tensor
    novel_weights: Tensor
    surprises: int


def add_rows(reservoir: Reservoir | None, data: Data) -> Reservoir:
    """The reservoir after more rows."""
    device = data.rows.device
    if reservoir is None:
        none = torch.zeros(data.rows.shape[0], 0, dtype=torch.float64, device=device)
        x = none.new_zeros(len(none), 0, data.rows.shape[2]).to(data.rows.dtype)
        reservoir = {
            "x": x,
            "weights": none,
            "priority": none[0],
            "seen": 0,
            "fresh": 0,
            "novel_x": x,
            "novel_weights": none,
            "surprises": 0,
        }
    key = torch.zeros(1, dtype=torch.int64, device=device)
    for _, x, weights in data.rows.blocks():
        weights = torch.ones_like(x[..., 0]) if weights is None else weights
        priority = draws.row_uniforms(key, reservoir["seen"], x.shape[1])[0]
        priority = torch.cat([reservoir["priority"], priority])
        kept = priority.topk(min(SUBSAMPLE_ROWS, len(priority))).indices.sort().values
        reservoir = {
            **reservoir,
            "x": _join(reservoir["x"], x, data)[:, kept],
            "weights": torch.cat([reservoir["weights"], weights.double()], 1)[:, kept],
            "priority": priority[kept],
            "seen": reservoir["seen"] + x.shape[1],
            "fresh": reservoir["fresh"] + int((kept >= len(reservoir["priority"])).sum()),
        }
    return reservoir


def add_novelties(reservoir: Reservoir, data: Data, members: list[Clusters]) -> Reservoir:
    """Keep the new rows that lie far from every cluster, once the sample no longer takes all."""
    if reservoir["seen"] <= SUBSAMPLE_ROWS:
        return reservoir
    x, weights = data.rows.sample(EXAMINED_ROWS).load()
    pairs = zip(members, x, strict=True)
    is_novel = torch.stack(
        [one.outlier_probability(rows) > NOVEL_PROBABILITY for one, rows in pairs]
    )
    is_novel &= weights > 0
    places = is_novel.any(0)
    if not places.any():
        return reservoir
    earlier = reservoir["novel_weights"]
    return {
        **reservoir,
        "novel_x": _join(reservoir["novel_x"], x[:, places], data)[:, -NOVELTIES:],
        "novel_weights": torch.cat([earlier, (weights * is_novel)[:, places]], 1)[:, -NOVELTIES:],
        "surprises": reservoir["surprises"] + int(places.sum()),
    }


def is_stale(reservoir: Reservoir) -> bool:
    has_changed = reservoir["fresh"] > STALE * len(reservoir["priority"])
    return has_changed or reservoir["surprises"] >= SURPRISES


def totals(reservoir: Reservoir) -> Tensor:
    """The estimated weight (B,) of all the rows so far."""
    return reservoir["weights"].sum(-1) * reservoir["seen"] / len(reservoir["priority"])


def as_rows(reservoir: Reservoir, data: Data) -> tuple[Rows, Tensor]:
    """The rows to cluster, and their marks (B, n), which flag the novelties."""
    x = reservoir["x"]
    weights = reservoir["weights"]
    marks = torch.full_like(weights, UNKNOWN).long()
    if "novel_x" in reservoir:
        # A row of the sample stands for many, and a novelty for itself alone.
        novel = reservoir["novel_weights"] * len(reservoir["priority"]) / reservoir["seen"]
        x = _join(x, reservoir["novel_x"], data)
        weights = torch.cat([weights, novel], 1)
        marks = torch.cat([marks, torch.full_like(novel, KEPT).long()], 1)
    return Rows.of(x, weights, bool(x.isnan().any())), marks


def _join(earlier: Tensor, later: Tensor, data: Data) -> Tensor:
    return (
        torch.cat(sparse.alike(earlier, later, data.n_features), 1) if earlier.shape[1] else later
    )
