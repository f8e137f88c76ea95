"""Scores of the fitted rows as if they were new, from a sampler's draws.

A row's density given the other rows is the harmonic mean of its densities under draws from the
posterior given all of them (Gelfand, Dey and Chang, 1992).
"""

from __future__ import annotations

import math

import torch

from torchbayes.core import draws
from torchbayes.data.rows import Rows
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.novelty.folds import WANTED_ROWS
from torchbayes.inference.predictive import Mixture

MOST_DRAWS = 400


def left_out(drawn: Mixture, rows: Rows) -> Calibration:
    """From the mixtures (B, T, K) of T draws."""
    drawn = drawn[:, :: math.ceil(drawn.log_weights.shape[1] / MOST_DRAWS)].to(rows.device)
    n_draws = drawn.log_weights.shape[1]
    flat = drawn.map(lambda value: value.flatten(1, 2))
    x, weights = rows.sample(WANTED_ROWS).load()
    if rows.missing:
        x = flat.impute(x, draws.new_generator(0, 0, x.device))

    def surprise(scores: torch.Tensor) -> torch.Tensor:
        by_draw = scores.unflatten(1, (n_draws, -1)).logsumexp(2)
        return by_draw.neg().logsumexp(1) - math.log(n_draws)

    return Calibration.of(flat.by_row(x, False, surprise), weights)
