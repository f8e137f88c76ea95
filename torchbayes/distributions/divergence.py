"""An upper bound on the Kullback-Leibler divergence between mixtures of normals."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
)

from torchbayes.core import linalg
from torchbayes.distributions.mixture import Parts

#: Steps that improve the pairing of two mixtures' components. The bound holds after any number.
PAIRING_STEPS = 30
#: Stands for the logarithm of 0, so that an unused component gives no NaN.
IMPOSSIBLE = -1e30


def kl_bound(p: Distribution, q: Distribution) -> Tensor:
    """An upper bound on KL(p, q), which is exact between two single normals.

    It is the variational bound of Hershey and Olsen (2007), and is differentiable in both.

    Args:
        p: a ``Normal``, an ``Independent`` one, a ``MultivariateNormal``, or a mixture of any.
        q: the same. The features of a ``Normal`` p beside a multivariate q are its last dimension.

    Returns:
        The bound, with the two batch shapes broadcast.

    Examples:
        >>> import torch, torchbayes as tb
        >>> p, q = torch.distributions.Normal(1.0, 1.0), torch.distributions.Normal(0.0, 1.0)
        >>> tb.distributions.kl_bound(p, q).item()
        0.5
    """
    if isinstance(p, Normal) and q.event_shape and p.batch_shape:
        p = Independent(p, 1)
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p and q must have one event shape, not {tuple(p.event_shape)} and "
            f"{tuple(q.event_shape)}."
        )
    first, second = _parts(p), _parts(q)
    dtype = torch.promote_types(first.loc.dtype, second.loc.dtype)
    first, second = first.to(torch.float64), second.to(torch.float64)
    log_p = first.logits.clamp(min=IMPOSSIBLE)[..., None]
    merits = second.logits.clamp(min=IMPOSSIBLE).unsqueeze(-2) - _divergences(first, second)

    # Each component of q is shared out among those of p. Any shares give a bound.
    log_shares = log_p.detach()
    for _ in range(PAIRING_STEPS if log_p.shape[-2] > 1 else 0):
        log_shares = (log_p.detach() + (log_shares + merits.detach()).log_softmax(-1)).log_softmax(
            -2
        )
    each = log_p - (log_shares + merits).logsumexp(-1, keepdim=True)
    return (log_p.exp() * each).sum((-2, -1)).to(dtype)


def _divergences(first: Parts, second: Parts) -> Tensor:
    """The divergence (..., A, B) of each component of the first from each of the second."""
    whiten = linalg.invert_lower(second.scale_tril)
    covariances = first.scale_tril @ first.scale_tril.mT
    traces = torch.einsum("...aij,...bij->...ab", covariances, whiten.mT @ whiten)
    gaps = first.loc.unsqueeze(-2) - second.loc.unsqueeze(-3)
    squares = torch.einsum("...bij,...abj->...abi", whiten, gaps).square().sum(-1)
    volumes = (
        linalg.half_log_det(whiten).unsqueeze(-2) + linalg.half_log_det(first.scale_tril)[..., None]
    )
    return (traces + squares - gaps.shape[-1]) / 2 - volumes


def _parts(distribution: Distribution) -> Parts:
    if isinstance(distribution, MixtureSameFamily):
        loc, root = _normal(distribution.component_distribution)
        return Parts(distribution.mixture_distribution.logits, loc, root, None)
    loc, root = _normal(distribution)
    return Parts(torch.zeros_like(loc[..., :1]), loc.unsqueeze(-2), root.unsqueeze(-3), None)


def _normal(distribution: Distribution) -> tuple[Tensor, Tensor]:
    """The mean (..., D) and the Cholesky factor (..., D, D)."""
    if isinstance(distribution, MultivariateNormal):
        return distribution.loc, distribution.scale_tril
    if isinstance(distribution, Normal):
        return distribution.loc[..., None], distribution.scale[..., None, None]
    is_vector = isinstance(distribution, Independent) and len(distribution.event_shape) == 1
    if is_vector and isinstance(base := getattr(distribution, "base_dist", None), Normal):
        return base.loc, torch.diag_embed(base.scale)
    raise TypeError(
        f"kl_bound is for normals and their mixtures, not {type(distribution).__name__}. Estimate "
        "the divergence from draws instead: x = p.rsample(); p.log_prob(x) - q.log_prob(x)."
    )
