"""What the search asks of a prior on partitions, from a kernel if it breaks sticks."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchbayes.backend.dispatch import Refusal
from torchbayes.partitions import PartitionPrior

Array = np.ndarray


def expected_log_weights(partition: PartitionPrior, count: Tensor) -> Tensor | Refusal:
    if isinstance(parameters := urn(partition, count), Refusal):
        return parameters
    return torch.from_numpy(terms(count.numpy(), *parameters)[0])


def elbo_term(partition: PartitionPrior, count: Tensor) -> Tensor | Refusal:
    if isinstance(parameters := urn(partition, count), Refusal):
        return parameters
    return torch.from_numpy(terms(count.numpy(), *parameters)[1])


def merge_gain(partition: PartitionPrior, first: Tensor, second: Tensor) -> Tensor | Refusal:
    if isinstance(parameters := urn(partition, first.reshape(-1)), Refusal):
        return parameters
    pair = np.stack([first.numpy(), second.numpy()], -1).reshape(-1, 2)
    gain = terms(pair.sum(-1, keepdims=True), *parameters)[1] - terms(pair, *parameters)[1]
    return torch.from_numpy(gain.reshape(first.shape))


def urn(partition: PartitionPrior, count: Tensor) -> tuple[Array, float] | Refusal:
    """Each member's concentration, and the discount."""
    form = partition.kernel_form()
    if form is None or count.requires_grad:
        return Refusal("the kernel is for priors that break sticks, and has no gradient")
    alpha = form[0].numpy(force=True) if isinstance(form[0], Tensor) else form[0]
    return np.full(count.shape[0], alpha, float), float(form[1])


def terms(count: Array, alpha: Array, discount: float) -> tuple[Array, Array]:
    """The expected log weights (S, K), and the ELBO's term (S,) for the labels."""
    from torchbayes.backend.cpu.sticks import sticks

    count = np.ascontiguousarray(count)
    results = np.empty(count.shape), np.empty(len(count))
    sticks(count, (-count).argsort(kind="stable"), alpha, discount, *results)
    return results
