"""Row-by-row label updates for a Dirichlet-process mixture: algorithms 1 and 3 of Neal (2000).

Both take complete rows and labels (S, N), with -1 for rows that do not count, and return new
labels. A new cluster takes the first empty slot.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Generator, Tensor

from torchbayes import kernels
from torchbayes.core import draws
from torchbayes.core.records import concatenate
from torchbayes.core.special import LOG_2PI
from torchbayes.families import Components, Family, Statistics
from torchbayes.families.components import Normals
from torchbayes.inference.rows import Rows


def collapsed(
    rows: Rows,
    prior: Family,
    statistics: Statistics,
    labels: Tensor,
    alpha: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Each row joins a cluster in proportion to its size times its predictive without the row."""
    keys, x = draws.new_keys(len(labels), generator, labels.device), rows.load()[0].double()
    uniforms, labels = draws.row_uniforms(keys, 0, x.shape[1]), labels.clone()
    for row in range(x.shape[1]):
        values, old = x[:, row, None], labels[:, row]
        statistics = _with_room(_shifted(statistics, values, old, -1))
        density = prior.posterior(statistics).predictive().log_prob(values)[..., 0]
        empty = _first_empty(statistics.count)
        scores = density + torch.where(empty, alpha[:, None], statistics.count).log()
        labels[:, row] = torch.where(old < 0, -1, draws.categorical(scores, uniforms[:, row]))
        statistics = _shifted(statistics, values, labels[:, row], 1)
    return labels


def polya(
    rows: Rows,
    prior: Family,
    statistics: Statistics,
    labels: Tensor,
    alpha: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Each row takes another row's parameter, or a new one from its own one-row posterior.

    The clusters' parameters are first redrawn given all their rows; without that they would
    change only when a cluster dies.
    """
    keys, x = draws.new_keys(len(labels), generator, labels.device), rows.load()[0].double()
    uniforms, labels = draws.row_uniforms(keys, 0, x.shape[1]), labels.clone()
    alone = Statistics.of_each(x, torch.ones_like(uniforms), prior.diagonal)
    atoms = prior.posterior(concatenate([statistics, alone], 1)).draw(generator)
    fresh = prior.predictive().log_prob(x)[:, 0] + alpha.log()[:, None]
    if isinstance(atoms, Normals) and kernels.usable(alpha):
        return _fused_polya(x, atoms, fresh, labels, keys)
    count, width = statistics.count, statistics.count.shape[1]
    held: Components = atoms[:, :width]
    for row in range(x.shape[1]):
        old, offer = labels[:, row], atoms[:, width + row, None]
        count = count - _one_hot(old, count)
        if not (count == 0).any(-1).all():
            count, held = torch.nn.functional.pad(count, (0, 1)), concatenate([held, offer], 1)
        empty = _first_empty(count)
        scores = torch.where(
            empty, fresh[:, row, None], held.log_prob(x[:, row, None])[..., 0] + count.log()
        )
        labels[:, row] = torch.where(old < 0, -1, draws.categorical(scores, uniforms[:, row]))
        count, held = count + _one_hot(labels[:, row], count), offer.where(empty, held)
    return labels


def _one_hot(labels: Tensor, count: Tensor) -> Tensor:
    return (labels[:, None] == torch.arange(count.shape[1], device=count.device)).double()


def _first_empty(count: Tensor) -> Tensor:
    return (count == 0) & ((count == 0).cumsum(-1) == 1)


def _with_room(statistics: Statistics) -> Statistics:
    full = not (statistics.count == 0).any(-1).all()
    return statistics.widened(statistics.count.shape[1] + full)


def _shifted(statistics: Statistics, x: Tensor, labels: Tensor, sign: int) -> Statistics:
    weights = sign * _one_hot(labels, statistics.count)
    result = statistics.merge(Statistics.of_each(x, weights, statistics.diagonal))
    # One row or none has no scatter, whatever rounding has left.
    return result.scaled(result.count > 1).replace(count=result.count)


def _fused_polya(x: Tensor, atoms: Normals, fresh: Tensor, labels: Tensor, keys: Tensor) -> Tensor:
    from torchbayes.kernels import polya, runtime

    array, (members, width, dim) = runtime.array, atoms.loc.shape
    runtime.run(
        polya.polya, members, runtime.thread_count(1000 * labels.numel()), array(x),
        array(atoms.loc), array(atoms.whiten).reshape(members, width, -1, dim),
        array(atoms.offset - dim * LOG_2PI / 2), atoms.diagonal, array(fresh), array(keys),
        np.log(np.arange(width).clip(1)), labels.numpy(),
        scratch=lambda: (np.empty((2, width), np.int64), np.empty(width)),
    )  # fmt: skip
    return labels
