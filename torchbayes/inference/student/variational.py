"""The variational pass for Student-t components."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.backend.assignment import Assignment
from torchbayes.core.special import LOG_2PI
from torchbayes.data.rows import Rows
from torchbayes.families.student import LatentPrecisions, TailedStatistics
from torchbayes.inference.student import expectation, tails

#: The limits of a component's learned df.
LEAST_DF = 0.5
MOST_DF = 1000.0


def assign(rows: Rows, components: LatentPrecisions, log_weights: Tensor) -> Assignment:
    """Responsibilities and precisions at their optimum, and then a Newton step for each df.

    A component's precisions are then scaled by the factor c that makes their mean 1, as in
    parameter-expanded EM, so that they are plain weights to the normal family. The "entropy" is all
    of the ELBO that its evidence and the sticks leave out. With L the rows' log normalisers,

        L - sum_k n_k (E[log w_k] + E[log det_k] / 2 - D (log 2 pi + 1) / 2
                       - (df_k + D) log c_k / 2).
    """
    df = components.df
    dim = components.loc.shape[-1]
    estimate = expectation.Estimate.unchecked(log_weights=log_weights, df=df)
    problem = expectation.Problem(0.0, "learned" if components.learned else "fixed")
    passed = expectation.expect_under(components, estimate, rows, problem)
    count = passed.sums.mass.sum(-1)
    weighted = passed.statistics
    used = (count > 1e-12) & (weighted.count > 0)
    factor = torch.where(used, count / weighted.count, 0.0)
    scaling = (df + dim) / 2 * (factor * components.stretch).log()
    each = log_weights + components.log_det - dim * (LOG_2PI + 1) / 2 - scaling
    entropy = passed.log_likelihood - torch.where(used, count * each, 0.0).sum(-1)
    if components.learned:
        df = tails.newton(df, passed.sums, torch.ones_like(used), torch.ones_like(df))[0]
        df = df.clamp(LEAST_DF, MOST_DF)
    return Assignment(TailedStatistics.of(weighted.scaled(factor), df), entropy)
