"""What merging each component with its nearest others would gain."""

from __future__ import annotations

from torch import Tensor

from torchbayes.backend.launchers import launch_pairs
from torchbayes.backend.reference import pairs as reference
from torchbayes.families import Family, Summary


def weigh_merges(
    prior: Family,
    statistics: Summary,
    tried: int,
    responsibilities: Tensor | None,
    weights: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Each component's ``tried`` nearest (S, K, J), and a merge's gain but for the labels' term."""
    arguments = prior, statistics, tried, responsibilities, weights
    return launch_pairs.fused(*arguments) or reference.weigh_merges(*arguments)
