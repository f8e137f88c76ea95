"""What the search asks, many times over, of a family (S, 1) and of a prior on partitions."""

from __future__ import annotations

from torch import Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.families import Components, Family, Summary
from torchbayes.partitions import PartitionPrior


@operation
def expected(prior: Family, statistics: Summary) -> Components:
    return prior.posterior(statistics).expected()


@operation
def log_marginal(prior: Family, statistics: Summary) -> Tensor:
    return prior.log_marginal(statistics)


@operation
def adapted(prior: Family, statistics: Summary) -> Family:
    return prior.adapted(statistics)


@operation
def expected_log_weights(partition: PartitionPrior, count: Tensor) -> Tensor:
    return partition.expected_log_weights(count)


@operation
def elbo_term(partition: PartitionPrior, count: Tensor) -> Tensor:
    return partition.elbo_term(count)


@operation
def merge_gain(partition: PartitionPrior, first: Tensor, second: Tensor) -> Tensor:
    return partition.merge_gain(first, second)
