"""Gibbs updates of the labels in a Dirichlet-process mixture: algorithms 1, 3 and 8 of Neal (2000).

Row i is taken out of its cluster, which leaves n_k rows in cluster k. It is then put back:

                 into cluster k, in proportion to     or into a new cluster, in proportion to
    algorithm 1  n_k F(x_i | theta_k)                 alpha p_0(x_i)
    algorithm 3  n_k p(x_i | the rows of k)           alpha p_0(x_i)
    algorithm 8  n_k F(x_i | theta_k)                 alpha / m F(x_i | phi_j), for j = 1, ..., m

F is the likelihood, p_0 is the prior's predictive density, and the phi_j are draws from the prior.
Other priors on partitions change only the weights n_k and alpha.

Rows are complete. Labels are (S, N), with -1 for rows that do not count, and ``keys`` (S,) fix each
row's random number. The kernels draw the same labels as these functions do.
"""

from __future__ import annotations

import math

import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.partitions import PartitionPrior


def algorithm_1(
    rows: Rows,
    prior: Family,
    partition: PartitionPrior,
    statistics: Summary,
    labels: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Each row takes another row's parameter, or a new one from its own one-row posterior.

    The clusters' parameters are first redrawn given all their rows; without that they would
    change only when a cluster dies.
    """
    keys = draws.new_keys(len(labels), generator, labels.device)
    x = rows.load()[0].double()
    alone = prior.summarise_each(x, x.new_ones(labels.shape))
    atoms = prior.posterior(concatenate([statistics, alone], 1)).draw(generator)
    log_p0 = prior.predictive().log_prob(x)[:, 0]
    return polya_labels(x, atoms, log_p0, statistics.count, labels.clone(), keys, partition)


@operation
def polya_labels(
    x: Tensor,
    atoms: Components,
    log_p0: Tensor,
    count: Tensor,
    labels: Tensor,
    keys: Tensor,
    partition: PartitionPrior,
) -> Tensor:
    """That sweep, given ``atoms`` (S, K + N): the clusters' parameters, and then the rows' own.

    It changes ``labels``.
    """
    uniforms = draws.row_uniforms(keys, 0, x.shape[1])
    width = count.shape[1]
    theta: Components = atoms[:, :width]
    for row in range(x.shape[1]):
        old, own_atom = labels[:, row], atoms[:, width + row, None]
        count = count - _one_hot(old, count)
        if not (count == 0).any(-1).all():
            count = torch.nn.functional.pad(count, (0, 1))
            theta = concatenate([theta, own_atom], 1)
        is_new = _first_empty(count)
        joining, log_new = partition.log_predictive(count)
        scores = theta.log_prob(x[:, row, None])[..., 0] + joining
        scores = torch.where(is_new, (log_p0[:, row] + log_new)[:, None], scores)
        labels[:, row] = _drawn(scores, uniforms[:, row], old)
        count = count + _one_hot(labels[:, row], count)
        theta = own_atom.where(is_new, theta)
    return labels


@operation
def algorithm_3(
    rows: Rows, prior: Family, partition: PartitionPrior, labels: Tensor, keys: Tensor, scans: int
) -> Tensor:
    """So many ``scans`` with the parameters integrated out. An empty slot has the density p_0."""
    x = rows.load()[0].double()
    size = x.shape[1]
    uniforms = draws.row_uniforms(keys, 0, scans * size)
    labels = labels.clone()
    slots = torch.arange(int(labels.max()) + 1, device=x.device)
    statistics = prior.summarise(x, (labels[:, None] == slots[:, None]).double())

    def with_row(statistics: Summary, row: int, sign: int) -> Summary:
        weights = sign * _one_hot(labels[:, row], statistics.count)
        return statistics.merge(prior.summarise_each(x[:, row, None], weights)).without_residue()

    for visit in range(scans * size):
        row = visit % size
        statistics = with_row(statistics, row, -1)
        if not (statistics.count == 0).any(-1).all():
            statistics = statistics.widened(statistics.count.shape[1] + 1)
        joining, log_new = partition.log_predictive(statistics.count)
        log_weights = torch.where(_first_empty(statistics.count), log_new[:, None], joining)
        log_density = prior.posterior(statistics).predictive().log_prob(x[:, row, None])[..., 0]
        labels[:, row] = _drawn(log_weights + log_density, uniforms[:, visit], labels[:, row])
        statistics = with_row(statistics, row, 1)
    return labels


@operation
def algorithm_8(
    log_likelihoods: Tensor, count: Tensor, alpha: Tensor, labels: Tensor, keys: Tensor, m: int
) -> Tensor | None:
    """One scan, given log F (S, atoms, N). It gives None if the atoms are too few.

    The atoms are the parameters of the clusters (S, K), and then draws from the prior. The m
    auxiliary ones are kept from row to row, and one that a row takes is replaced by the next unused
    draw (Favaro and Teh, 2013).
    """
    n_members, n_atoms, size = log_likelihoods.shape
    members, width = torch.arange(n_members, device=count.device), count.shape[1]
    auxiliary = torch.arange(width, width + m, device=count.device).repeat(n_members, 1)
    unused = auxiliary[:, -1:] + 1
    count = torch.nn.functional.pad(count, (0, n_atoms - width))
    uniforms = draws.row_uniforms(keys, 0, 2 * size).unflatten(1, (size, 2))
    labels = labels.clone()
    for row in range(size):
        if (unused >= n_atoms).any():
            return None
        old = labels[:, row].long()
        count = count - _one_hot(old, count)
        # The parameter of a cluster that has just died becomes one of the auxiliary ones.
        has_died = (old >= 0) & (count[members, old] == 0)
        place = (uniforms[:, row, 0] * m).long()
        auxiliary[members, place] = torch.where(has_died, old, auxiliary[members, place])
        auxiliary_weight = (alpha.log() - math.log(m))[:, None].expand(-1, m)
        log_weights = count.log().scatter(1, auxiliary, auxiliary_weight)
        labels[:, row] = _drawn(log_weights + log_likelihoods[..., row], uniforms[:, row, 1], old)
        count = count + _one_hot(labels[:, row], count)
        is_taken = auxiliary == labels[:, row, None]
        auxiliary = torch.where(is_taken, unused, auxiliary)
        unused = unused + is_taken.any(-1, keepdim=True)
    return labels


def _drawn(scores: Tensor, uniforms: Tensor, old: Tensor) -> Tensor:
    """A label (S,) in proportion to exp(scores), for the rows that count."""
    return torch.where(old < 0, -1, draws.categorical(scores, uniforms))


def _one_hot(labels: Tensor, count: Tensor) -> Tensor:
    return (labels[:, None] == torch.arange(count.shape[1], device=count.device)).double()


def _first_empty(count: Tensor) -> Tensor:
    return (count == 0) & ((count == 0).cumsum(-1) == 1)
