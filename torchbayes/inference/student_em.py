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
#: Curvatures are five-point differences of the gradient. A second backward pass would take twice
#: the operations, and they set only the length of a step. Points that lie closer would magnify the
#: rounding of lgamma at a large df.
SPACING = 0.2
POINTS = tuple(SPACING * place for place in (-2, -1, 0, 1, 2))
STENCIL = tuple(weight / (12 * SPACING) for weight in (-1, 8, 0, -8, 1))  # of minus the slope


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

    The rows enter only through the last logarithm. The E-step has summed its Taylor series in e^-v
    to the second order, so no graph holds the rows. That series is exact in the Gaussian limit.
    """
    half_cells = constants.steps(0, 0.5, sums.mass.shape[-1], a)
    # Each row's -lgamma(a e^t) is the term of a row with no cells, negated.
    no_cells = constants.eye(len(half_cells), a)[0]
    mass = torch.addcmul(sums.mass, sums.mass.sum(-1, keepdim=True), no_cells, value=-1)
    # From the E-step's three sums to the coefficients of 1, e^-v and e^-2v in -log(...).
    expansion = constants.listed((-1, 0, 0, 1.5, -2, 0.5, -0.5, 1, -0.5), a).view(3, 3)
    plain, by_cells = (sums.series.reshape(-1, 3) @ expansion).view_as(sums.series).unbind(-2)

    moved, v = (a * t.exp())[..., None], (t + s)[..., None]
    normalisers = mass * torch.addcmul((moved + half_cells).lgamma(), half_cells, v, value=-1)
    powers = (v * constants.steps(0, -1, 3, a)).exp()
    logarithms = torch.add(moved * plain, by_cells, alpha=0.5) * powers
    return torch.cat([normalisers, logarithms], -1).sum(-1)


def a_step(
    df: Tensor, sums: Sums, is_scale_held: Tensor, trust: Tensor, least: Tensor | float = LEAST_DF
) -> tuple[Tensor, Tensor]:
    """The next df (S, K), by the share ``trust`` of a Newton step in log a.

    Heavier tails go with a smaller scale, so the step follows that ridge unless the scale is held.
    The second result is the factor by which the scale then grows.
    """
    gradients = _gradients(df, sums)
    by_t, by_s = gradients[:, 0, 2]
    (tt, _), (ts, ss) = (gradients * constants.listed(STENCIL, df)[:, None, None]).sum(2)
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
    """Derivatives (2, 2, 5, S, K) in t and in s, at the ``POINTS`` along t and along s."""
    offsets = constants.listed(POINTS + (0,) * 10 + POINTS, df)
    places = offsets.view(2, 2, 5, 1, 1).expand(-1, -1, -1, *df.shape)
    with torch.inference_mode(False), torch.enable_grad():
        a = df / 2
        if torch.compiler.is_compiling():  # it traces torch.func, which is slower when not compiled
            return torch.func.grad(lambda at: a_objective(at[0], at[1], a, sums).sum())(places)
        places = places.detach().requires_grad_()
        t, s = places
        objective = a_objective(t, s, a, sums)
        ones = constants.number(1, a).expand_as(objective)
        return torch.autograd.grad(objective, places, ones)[0]
