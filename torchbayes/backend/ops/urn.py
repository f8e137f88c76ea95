"""Row-by-row label updates for a Dirichlet-process mixture: algorithms 1 and 3 of Neal (2000).

Both take complete rows and labels (S, N), with -1 for rows that do not count, and return new
labels. A new cluster takes the first empty slot.
"""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.backend.dispatch import operation
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.data.rows import Rows
from torchbayes.families import Components, Family, Summary
from torchbayes.partitions import PartitionPrior


def collapsed(
    rows: Rows,
    prior: Family,
    statistics: Summary,
    labels: Tensor,
    partition: PartitionPrior,
    generator: Generator | None,
) -> Tensor:
    """Each row joins a cluster in proportion to its size times its predictive without the row."""
    keys = draws.new_keys(len(labels), generator, labels.device)
    x = rows.load()[0].double()
    uniforms = draws.row_uniforms(keys, 0, x.shape[1])
    labels = labels.clone()
    for row in range(x.shape[1]):
        values, old = x[:, row, None], labels[:, row]
        statistics = _with_room(_shifted(prior, statistics, values, old, -1))
        density = prior.posterior(statistics).predictive().log_prob(values)[..., 0]
        empty = _first_empty(statistics.count)
        joining, founding = partition.log_predictive(statistics.count)
        scores = density + torch.where(empty, founding[:, None], joining)
        labels[:, row] = torch.where(old < 0, -1, draws.categorical(scores, uniforms[:, row]))
        statistics = _shifted(prior, statistics, values, labels[:, row], 1)
    return labels


def polya(
    rows: Rows,
    prior: Family,
    statistics: Summary,
    labels: Tensor,
    partition: PartitionPrior,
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
    fresh = prior.predictive().log_prob(x)[:, 0]
    return polya_labels(x, atoms, fresh, statistics.count, labels.clone(), keys, partition)


@operation
def polya_labels(
    x: Tensor,
    atoms: Components,
    fresh: Tensor,
    count: Tensor,
    labels: Tensor,
    keys: Tensor,
    partition: PartitionPrior,
) -> Tensor:
    """The labels after that sweep, given the parameters.

    ``atoms`` (S, K + N) are the clusters' parameters and then the rows' own, and ``fresh`` (S, N)
    is each row's log density under the prior. It changes ``labels``.
    """
    uniforms = draws.row_uniforms(keys, 0, x.shape[1])
    width = count.shape[1]
    current: Components = atoms[:, :width]
    for row in range(x.shape[1]):
        old = labels[:, row]
        offer = atoms[:, width + row, None]
        count = count - _one_hot(old, count)
        if not (count == 0).any(-1).all():
            count = torch.nn.functional.pad(count, (0, 1))
            current = concatenate([current, offer], 1)
        empty = _first_empty(count)
        joining, founding = partition.log_predictive(count)
        scores = current.log_prob(x[:, row, None])[..., 0] + joining
        scores = torch.where(empty, (fresh[:, row] + founding)[:, None], scores)
        labels[:, row] = torch.where(old < 0, -1, draws.categorical(scores, uniforms[:, row]))
        count = count + _one_hot(labels[:, row], count)
        current = offer.where(empty, current)
    return labels


def _one_hot(labels: Tensor, count: Tensor) -> Tensor:
    return (labels[:, None] == torch.arange(count.shape[1], device=count.device)).double()


def _first_empty(count: Tensor) -> Tensor:
    return (count == 0) & ((count == 0).cumsum(-1) == 1)


def _with_room(statistics: Summary) -> Summary:
    full = not (statistics.count == 0).any(-1).all()
    return statistics.widened(statistics.count.shape[1] + full)


def _shifted(prior: Family, statistics: Summary, x: Tensor, labels: Tensor, sign: int) -> Summary:
    weights = sign * _one_hot(labels, statistics.count)
    return statistics.merge(prior.summarise_each(x, weights)).without_residue()
