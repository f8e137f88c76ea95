"""A Student-t fit that gradients flow through."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import checks, linalg
from torchbayes.core.special import student_constant
from torchbayes.data import inputs
from torchbayes.inference.student import tails
from torchbayes.models import StudentT

MOST_FEATURES = 32
POLISHING_STEPS = 2


class StudentTFit(NamedTuple):
    """``loc`` (*batch, D), ``scale_matrix`` (*batch, D, D) and ``df`` (*batch,)."""

    loc: Tensor
    scale_matrix: Tensor
    df: Tensor


def fit_student_t(
    x: Tensor, *, sample_weight: Tensor | None = None, df: float | None = None
) -> StudentTFit:
    """The maximum-likelihood fit to rows (*batch, N, D), differentiable in rows and weights.

    Gradients come from the implicit function theorem at the optimum, -H^-1 d(gradient)/dx, so no
    iteration is kept in memory. They are first derivatives only. To pool many features robustly,
    fit each alone: ``fit_student_t(x.mT[..., None], df=4).loc[..., 0]``.
    """
    x = inputs.as_rows(x)
    dim, model = x.shape[-1], StudentT(df=df)
    if dim > MOST_FEATURES:
        raise ValueError(
            f"A joint fit takes up to {MOST_FEATURES} features; fit each alone with "
            "x.mT[..., None]."
        )
    if x.isnan().any():
        raise ValueError("A differentiable fit needs complete rows; drop the rows with NaN.")
    size = x[..., 0, 0].numel() * (dim * (dim + 3) // 2 + 1) ** 2
    checks.require_memory(32 * size, "The Hessians", "Fit fewer data sets at once.")
    model.fit(x, sample_weight=sample_weight)
    wanted = torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(x.device.type, enabled=False),
    ):
        rows = x.double().clone()
        weights = (
            torch.ones_like(rows[..., 0])
            if sample_weight is None
            else inputs.as_tensor(sample_weight).to(rows).clone()
        )
        # In these coordinates the fit is a standard t, and the parameters are all near zero.
        root, pinned = (
            linalg.cholesky(model.scale_matrix),
            model._shaped(model._estimate.pinned[:, 0]),
        )
        z = (rows - model.loc.unsqueeze(-2)) @ linalg.invert_lower(root).mT
        learned = (model.df > tails.LEAST_DF) & (model.df < tails.MOST_DF) & (df is None)
        theta = z.new_zeros(*z.shape[:-2], dim * (dim + 3) // 2 + 1)
        # A collapsed fit is no optimum: only its location, a weighted mean, has a gradient.
        free = (torch.arange(theta.shape[-1], device=z.device) < dim) | ~pinned[..., None]
        free[..., -1] &= learned
        inverse = _inverse_hessian(theta, z.detach(), weights.detach(), model.df, free)
        for _ in range(POLISHING_STEPS):
            step = linalg.apply(
                inverse, _gradient(theta, z.detach(), weights.detach(), model.df)[0].detach()
            )
            theta = theta - step * (step.abs().amax(-1, keepdim=True) < 1e-2)
        if wanted and (z.requires_grad or weights.requires_grad):
            step = linalg.apply(inverse, _gradient(theta, z, weights, model.df)[0])
            theta = theta - (step - step.detach())
        shift, whiten, stretch = _unpacked(theta, dim)
        factor = root @ linalg.invert_lower(whiten)
        result = model.loc + linalg.apply(root, shift), factor @ factor.mT, model.df * stretch
    return StudentTFit(*(value.to(x.dtype) for value in result))


def _unpacked(theta: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The location, the whitening matrix, and the factor on df."""
    row, column = torch.tril_indices(dim, dim, device=theta.device)
    whiten = theta.new_zeros(*theta.shape[:-1], dim, dim)
    whiten[..., row, column] = theta[..., dim:-1] + (row == column)
    return theta[..., :dim], whiten, theta[..., -1].exp()


def _gradient(theta: Tensor, z: Tensor, weights: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The log-likelihood's gradient with its graph, and the copy of theta that it refers to."""
    theta, dim = theta.detach().requires_grad_(), z.shape[-1]
    shift, whiten, stretch = _unpacked(theta, dim)
    df = (df * stretch)[..., None]
    distances = ((z - shift.unsqueeze(-2)) @ whiten.mT).square().sum(-1)
    each = (
        student_constant(df, dim)
        + linalg.half_log_det(whiten)[..., None]
        - (df + dim) / 2 * torch.log1p(distances / df)
    )
    return torch.autograd.grad((weights * each).sum(), theta, create_graph=True)[0], theta


def _inverse_hessian(theta: Tensor, z: Tensor, weights: Tensor, df: Tensor, free: Tensor) -> Tensor:
    gradient, theta = _gradient(theta, z, weights, df)
    rows = [
        torch.autograd.grad(part.sum(), theta, retain_graph=True)[0] for part in gradient.unbind(-1)
    ]
    return torch.linalg.pinv(torch.stack(rows, -1) * linalg.outer(free), hermitian=True)
