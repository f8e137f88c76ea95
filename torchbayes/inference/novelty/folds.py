"""Scores of the fitted rows as if they were new, by cross-validation.

Each fold's rows are scored by components that are estimated again without them. One pass does that,
since a row's choice among the components hardly depends on any other row.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchbayes.data.rows import BLOCK_CELLS, Block, Rows, spans
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.novelty.scores import Score
from torchbayes.inference.predictive import Mixture

FOLDS = 5
#: Only as many folds are scored as give so many rows. A rate of 5% is then off by about 0.7%.
WANTED_ROWS = 1000
#: The most rows that the folds are taken from.
SAMPLE_ROWS = 8192
#: Rows go to folds by the multiples of this number, which follow no period that labels may have.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2

#: Maps the rows of F * B data sets, and the data set (F * B,) behind each, to their densities.
Refit = Callable[[Rows, Tensor], Mixture]


def cross_validated(rows: Rows, refit: Refit) -> Calibration:
    sets = rows.shape[0]
    fewest = rows.size if sets == 1 else int(rows.counted_sizes().min())
    n_folds = min(math.ceil(FOLDS * WANTED_ROWS / fewest), FOLDS)
    owners = torch.arange(n_folds * sets, device=rows.device) % sets
    density = refit(_by_fold(rows, n_folds, is_held_out=False), owners)
    x, weights = _held_out(rows, n_folds)
    scores = Score.of(density).of_held_out(x, rows.missing)
    return Calibration.of(*(_side_by_side(values, sets) for values in (scores, weights)))


def _by_fold(rows: Rows, n_folds: int, is_held_out: bool) -> Rows:
    """A data set for each fold, with its own rows or with all the others.

    A row of a weight above 1 stands for so many, of which one is left out.
    """
    sets, size, dim = rows.shape

    def read() -> Iterator[Block]:
        for start, x, weights in rows.blocks():
            for part in spans(x.shape[1], BLOCK_CELLS // (n_folds * sets * dim)):
                first = rows.offset + start + part.start
                is_in = _members(first, part.stop - part.start, n_folds).to(x.device)[:, None]
                if weights is None:
                    counted = (is_in if is_held_out else ~is_in).double()
                else:
                    whole = weights[:, part].double()
                    counted = is_in * whole if is_held_out else whole - is_in * whole.clamp(max=1)
                copies = x[:, part].expand(n_folds, -1, -1, -1).flatten(0, 1)
                yield copies, counted.expand(-1, sets, -1).flatten(0, 1).contiguous()

    return rows.replace(read=read, shape=(n_folds * sets, size, dim))


def _members(first: int, count: int, n_folds: int) -> Tensor:
    """Whether (F, count) each row from the ``first`` on is in each fold."""
    folds = (np.arange(first, first + count) * GOLDEN_RATIO % 1 * FOLDS).astype(int)
    return torch.from_numpy(folds == np.arange(n_folds)[:, None])


def _held_out(rows: Rows, n_folds: int) -> tuple[Tensor, Tensor]:
    """Each fold's own rows (F * B, n, D), and their weights. Rows of weight 0 fill a fold up."""
    if rows.sharded or rows.size > SAMPLE_ROWS:
        return _by_fold(rows, n_folds, is_held_out=True).sample(SAMPLE_ROWS).load()
    is_in = _members(0, rows.size, n_folds)
    places = np.argsort(~is_in.numpy(), 1, kind="stable")[:, : int(is_in.sum(1).max())]
    index = torch.from_numpy(places)
    x, weights = (values[:, index.to(rows.device)].transpose(0, 1) for values in rows.load())
    weights = weights * is_in.gather(1, index).to(rows.device)[:, None]
    return x.flatten(0, 1), weights.flatten(0, 1)


def _side_by_side(values: Tensor, sets: int) -> Tensor:
    """(F * B, n) as (B, F * n)."""
    return values.unflatten(0, (-1, sets)).transpose(0, 1).flatten(1)
