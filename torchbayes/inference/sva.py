"""Sequential variational approximation for a Dirichlet-process mixture (Lin, 2013).

The rows are seen once, in order. With n_k the responsibilities that component k has had so far,
and p_k the predictive density of its posterior, a new row x has the responsibilities

    rho_k   = n_k p_k(x) / Z       for each component
    rho_new = alpha p_0(x) / Z     for a new one, where p_0 is the prior's predictive.

If rho_new is above a threshold, that component is born. Otherwise rho_new is set to 0, and the
others are normalised again. Each component's posterior then takes in x with the weight rho_k.

``variational/single_pass.py`` runs this over many rows, in mini-batches or on a kernel.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.ops.assignment import SinglePassRules
from torchbayes.core import constants
from torchbayes.families import Family, Summary
from torchbayes.partitions import PartitionPrior


def update(
    prior: Family,
    statistics: Summary,
    x: Tensor,
    weight: Tensor,
    rules: SinglePassRules,
    missing: bool = False,
) -> tuple[Summary, Tensor]:
    """Add a row (S, 1, D) with its ``weight`` (S, 1) to components (S, K), of which one is free.

    It also says which members (S,) had a birth.
    """
    old_scores, new_score = log_scores(prior, rules.partition, statistics, x, missing)
    rho_new = new_responsibility(old_scores, new_score, weight)
    is_newborn = birth(statistics.count, rho_new[:, 0], rules)
    rho = responsibilities(old_scores, new_score, is_newborn)
    taken_in = summarise(prior, statistics, x, rho * weight[:, None], missing)
    earlier = statistics if rules.decay == 1 else statistics.scaled(rules.decay**weight)
    return earlier.merge(taken_in), is_newborn.any(-1)


def log_scores(
    prior: Family, partition: PartitionPrior, statistics: Summary, x: Tensor, missing: bool
) -> tuple[Tensor, Tensor]:
    """log n_k p_k(x), (S, K, N), and log alpha p_0(x), (S, N). A free slot has the density p_0."""
    densities = log_predictive(prior, statistics, x, missing)
    joining, log_new = partition.log_predictive(statistics.count)
    members, free = constants.slots(len(joining), x), statistics.count.argmin(-1)
    return densities + joining[..., None], densities[members, free] + log_new[:, None]


def log_predictive(prior: Family, statistics: Summary, x: Tensor, missing: bool) -> Tensor:
    """log p_k(x), (S, K, N), with any ``missing`` cells integrated out."""
    predictive = prior.posterior(statistics).predictive()
    return predictive.marginal_log_prob(x) if missing else predictive.log_prob(x)


def new_responsibility(old_scores: Tensor, new_score: Tensor, weights: Tensor) -> Tensor:
    """rho_new (S, N), which is 0 for a row that has no weight."""
    return torch.sigmoid(new_score - old_scores.logsumexp(1)).masked_fill(weights == 0, 0)


def birth(count: Tensor, rho_new: Tensor, rules: SinglePassRules) -> Tensor:
    """The slot (S, K) in which a component is born, if any: the first that is free."""
    is_first = (count.amax(-1) == 0) & (rho_new > 0)
    free = count.argmin(-1)
    is_born = ((rho_new > rules.birth_threshold) | is_first) & (free < rules.max_clusters)
    return (constants.slots(count.shape[1], count) == free[:, None]) & is_born[:, None]


def responsibilities(old_scores: Tensor, new_score: Tensor, is_newborn: Tensor) -> Tensor:
    """rho (S, K, N) over the components, with any that has just been born."""
    scores = torch.where(is_newborn[..., None], new_score[:, None], old_scores)
    return scores.softmax(1).nan_to_num(0.0)


def summarise(prior: Family, statistics: Summary, x: Tensor, rho: Tensor, missing: bool) -> Summary:
    """The rows' statistics (S, K) under rho. Missing cells count as each component expects them."""
    if missing:
        return prior.posterior(statistics).expected().observe(x).summarise(rho)
    return prior.summarise(x, rho)
