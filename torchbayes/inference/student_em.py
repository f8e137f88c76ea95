"""EM for the Student-t, as a normal whose precision differs from row to row.

Row i of component k is normal with covariance Sigma_k / u_i, where u_i ~ Gamma(a_k, a_k) and
df = 2a (Lange, Little and Taylor, 1989; Peel and McLachlan, 2000). With d_ik its squared
Mahalanobis distance, over its D_i observed cells,

    E-step   r_ik = w_k t(x_i | k) / sum_j w_j t(x_i | j)
             u_ik = (df_k + D_i) / (df_k + d_ik)
    M-step   w_k     = sum_i r_ik / N
             mu_k    = sum_i r_ik u_ik x_i / sum_i r_ik u_ik
             Sigma_k = sum_i r_ik u_ik (x_i - mu_k) (x_i - mu_k)' / sum_i r_ik
    a-step   a_k moves towards the maximum of sum_i r_ik log t(x_i | k)

The a-step has no closed form. It climbs the observed likelihood, as ECME does (Liu and Rubin,
1995), by Newton's method on gradients from autograd.

``student/`` has the passes over many rows, the starts, and the floors on the scale.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import constants
from torchbayes.core.records import trailing
from torchbayes.core.special import TINY, student_constant
from torchbayes.families import Statistics
from torchbayes.families.tails import Sums

#: A learned df stays above this,
LEAST_DF = 0.05
#: and below this, at which a fit is Gaussian for every practical purpose.
MOST_DF = 1e6
#: In log a.
LONGEST_STEP = 1.5
#: Curvatures are differences between gradients this far to each side. A second backward pass would
#: take twice the operations, and they set only the length of a step.
OFFSET = 5e-4


class Latents(NamedTuple):
    """What the E-step finds for rows (S, N) and components (S, K).

    Attributes:
        log_density: (S, N) under the mixture.
        responsibilities: (S, K, N), r times the row's own weight.
        precisions: (S, K, N), u.
        series: (S, K, 4, N), each row's part of the ``Sums`` that the a-step needs.
    """

    log_density: Tensor
    responsibilities: Tensor
    precisions: Tensor
    series: Tensor


def e_step(
    distances: Tensor, n_observed: Tensor | int, offsets: Tensor, df: Tensor, weights: Tensor | None
) -> Latents:
    """From d (S, K, N), D, df (S, K, 1), and ``offsets`` of log w - log det(Sigma) / 2."""
    ratio = distances / df
    logs, stretch, exponent = ratio.log1p(), ratio + 1, df + n_observed
    scores = torch.addcmul(offsets + student_constant(df, n_observed), exponent, logs, value=-0.5)
    log_density, r = responsibilities(scores, weights)
    slope = r * ratio / stretch
    series = torch.stack([r, r * logs, slope, slope / stretch], 2)
    return Latents(log_density, r, exponent / df / stretch, series)


def responsibilities(scores: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """Log densities (S, N) and r (S, K, N), both times the rows' weights. It uses up ``scores``."""
    if scores.shape[1] == 1:
        log_density, r = scores[:, 0], scores.new_ones(()).expand_as(scores)
    else:
        log_density = scores.logsumexp(1)
        r = scores.sub_(log_density[:, None]).clamp_(min=-200).exp_()  # denormal numbers are slow
    return (log_density, r) if weights is None else (log_density * weights, r * weights[:, None])


def m_step(weighted: Statistics, n_rows: Tensor, is_plain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """w, mu and Sigma (S, K), from statistics ``weighted`` by r u and the sums ``n_rows`` of r.

    Where it ``is_plain``, the scatter is divided by sum r. Elsewhere it is divided by sum r u,
    which has the same fixed points and reaches them sooner (Liu, Rubin and Wu, 1998).
    """
    divisor = torch.where(is_plain, n_rows, weighted.count).clamp(min=TINY)
    scale = weighted.scatter / trailing(divisor, weighted.scatter.ndim)
    return n_rows / n_rows.sum(-1, keepdim=True), weighted.mean, scale


def a_objective(t: Tensor, s: Tensor, a: Tensor, sums: Sums) -> Tensor:
    """sum_i r_ik log t(x_i | k), less a constant, once a is a exp(t) and Sigma is Sigma exp(s).

    With v = t + s, and d the distance at the present Sigma, one row's log density is

        lgamma(a e^t + D / 2) - lgamma(a e^t) - D v / 2 - (a e^t + D / 2) log(1 + d e^-v / 2a).

    The rows enter only through the last logarithm. The E-step has summed its Taylor series in v to
    the second order, so no graph holds the rows.
    """
    half_cells = constants.steps(0, 0.5, sums.mass.shape[-1], a)
    half_total = sums.mass @ half_cells
    # Each row's -lgamma(a e^t) is the term of a row with no cells, negated.
    no_cells = constants.eye(len(half_cells), a)[0]
    mass = torch.addcmul(sums.mass, sums.mass.sum(-1, keepdim=True), no_cells, value=-1)
    # The coefficients of 1, v and v^2 in -log(...), and in -D / 2 log(...).
    factors = constants.listed((-1, 1, -1 / 2, -1 / 2, 1 / 2, -1 / 4), a).view(2, 3)
    plain, by_cells = (sums.series * factors).unbind(-2)

    moved, v = a * t.exp(), t + s
    gammas = (mass * (moved[..., None] + half_cells).lgamma()).sum(-1)
    constant, linear, square = (moved[..., None] * plain + by_cells).unbind(-1)
    return gammas + constant + v * (linear - half_total + v * square)


def a_step(
    df: Tensor, sums: Sums, is_scale_held: Tensor, trust: Tensor, least: Tensor | float = LEAST_DF
) -> tuple[Tensor, Tensor]:
    """The next df (S, K), by the share ``trust`` of a Newton step in log a.

    Heavier tails go with a smaller scale, so the step follows that ridge unless the scale is held.
    The second result is the factor by which the scale then grows.
    """
    gradients = _gradients(df, sums)
    by_t, by_s = gradients[:, 0]
    (tt, _), (ts, ss) = (gradients[:, 3:] - gradients[:, 1:3]) / (2 * OFFSET)  # minus the Hessian
    ridge = (ts / ss).nan_to_num(0.0, 0.0, 0.0).masked_fill(is_scale_held, 0)  # -ds / dt
    slope = torch.addcmul(by_t, ridge, by_s, value=-1)
    curvature = torch.addcmul(tt, ridge, ts, value=-1)
    step = torch.where(curvature > 0, slope / curvature, slope.sign())
    step = step.nan_to_num(0.0).clamp(-LONGEST_STEP, LONGEST_STEP)
    # Near the Gaussian limit the likelihood is linear in 1 / df, where Newton steps are all 1.
    step = torch.addcmul(step, step, (df > 100) & (step.abs() > 0.9), value=3)
    moved = (df * (trust * step).exp()).clamp(min=least).clamp(max=MOST_DF)
    return moved, torch.xlogy(ridge, df / moved).clamp(-3, 3).exp()


def _gradients(df: Tensor, sums: Sums) -> Tensor:
    """Derivatives (2, 5, S, K) in t and in s: at 0, an ``OFFSET`` up in each, and down in each."""
    offsets = constants.listed((0, OFFSET, 0, -OFFSET, 0, 0, 0, OFFSET, 0, -OFFSET), df)
    places = offsets.view(2, 5, 1, 1).expand(-1, -1, *df.shape)
    with torch.inference_mode(False), torch.enable_grad():
        a = df / 2
        if torch.compiler.is_compiling():  # it traces torch.func, which is slower when not compiled
            return torch.func.grad(lambda at: a_objective(at[0], at[1], a, sums).sum())(places)
        places = places.detach().requires_grad_()
        t, s = places
        objective = a_objective(t, s, a, sums)
        return torch.autograd.grad(objective, places, constants.number(1, a).expand_as(objective))[
            0
        ]
