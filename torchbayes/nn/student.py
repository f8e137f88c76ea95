"""A Student-t fit that gradients flow through."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchbayes.core import checks, linalg
from torchbayes.core.special import student_constant
from torchbayes.data import inputs
from torchbayes.inference import student_em
from torchbayes.inference.student.maximising import LikelihoodFit
from torchbayes.models import StudentT

if TYPE_CHECKING:
    from torch._functorch.autograd_function import VmapInfo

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
    iteration is kept in memory. They are first derivatives only, and work under ``torch.func``.
    To pool many features robustly, fit each alone: ``fit_student_t(x.mT[..., None], df=4)``.

    Args:
        x: complete rows (*batch, N, D), of at most 32 features.
        sample_weight: (*batch, N), how often each row counts.
        df: the degrees of freedom; None estimates them.

    Returns:
        The location, the scale matrix and the degrees of freedom of each data set.

    Examples:
        >>> import torch, torchbayes as tb
        >>> x = torch.tensor([[-1.0], [0.0], [1.0], [0.5], [-0.5], [100.0]])
        >>> round(tb.nn.fit_student_t(x, df=2).loc.item(), 1)
        0.0
    """
    x = inputs.as_rows(x)
    dim = x.shape[-1]
    if dim > MOST_FEATURES:
        raise ValueError(
            f"A joint fit takes up to {MOST_FEATURES} features; fit each alone with "
            "x.mT[..., None]."
        )
    is_wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.autocast(x.device.type, enabled=False):
        rows = x.double().clone()
        weights = torch.ones_like(rows[..., 0])
        if sample_weight is not None:
            weights = inputs.as_tensor(sample_weight, "sample_weight").to(rows).clone()
        if weights.shape == rows.shape[-2:-1]:
            weights = weights.expand(rows.shape[:-1])
        if weights.shape == rows.shape[:-1]:  # padding may hold anything
            rows = torch.where(rows.isfinite() | (weights != 0)[..., None], rows, 0.0)
        loc, root, found_df, theta, inverse = _Optimum.apply(rows.detach(), weights.detach(), df)
        if is_wanted and (rows.requires_grad or weights.requires_grad or linalg.is_transformed()):
            z = _standardise(rows, loc, root)
            step = linalg.apply(
                inverse, torch.func.grad(_log_likelihood)(theta, z, weights, found_df)
            )
            theta = theta - (step - step.detach())
        shift, whiten, stretch = _unpack(theta, dim)
        factor = root @ linalg.invert_lower(whiten)
        result = loc + linalg.apply(root, shift), factor @ factor.mT, found_df * stretch
    return StudentTFit(*(value.to(x.dtype) for value in result))


class _Optimum(torch.autograd.Function):
    """The fit by EM, which ``torch.func`` cannot trace and so is told to step around.

    It gives the location, the scale's root and df. In the coordinates that those make, the fit is
    a standard t; it also gives the parameters there, all near 0, and their inverse Hessian.
    """

    @staticmethod
    def forward(rows: Tensor, weights: Tensor, df: float | None) -> tuple[Tensor, ...]:
        if rows.isnan().any():
            raise ValueError("A differentiable fit needs complete rows; drop the rows with NaN.")
        dim = rows.shape[-1]
        n_parameters = dim * (dim + 3) // 2 + 1
        cells = rows[..., 0, 0].numel() * n_parameters**2
        checks.require_memory(32 * cells, "The Hessians", "Fit fewer data sets at once.")
        model = StudentT(df=df).fit(rows, sample_weight=weights)
        root = linalg.cholesky(model.scale_matrix)
        z = _standardise(rows, model.loc, root)
        theta = z.new_zeros(*z.shape[:-2], n_parameters)
        # A collapsed fit is no optimum: only its location, a weighted mean, has a gradient.
        estimate = cast(LikelihoodFit, model.fitted)["estimate"]
        is_collapsed = estimate.pinned[:, 0].reshape(model.df.shape)
        free = (torch.arange(n_parameters, device=z.device) < dim) | ~is_collapsed[..., None]
        free[..., -1] &= (
            (model.df > student_em.LEAST_DF) & (model.df < student_em.MOST_DF) & (df is None)
        )
        with torch.enable_grad():
            inverse = _inverse_hessian(theta, z, weights, model.df, free)
            for _ in range(POLISHING_STEPS):
                step = linalg.apply(inverse, _gradient(theta, z, weights, model.df)[0].detach())
                theta = theta - step * (step.abs().amax(-1, keepdim=True) < 1e-2)
        return model.loc, root, model.df, theta, inverse

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: object, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(
        info: VmapInfo,
        in_dims: tuple[int | None, ...],
        rows: Tensor,
        weights: Tensor,
        df: float | None,
    ) -> tuple[tuple[Tensor, ...], int]:
        rows, weights = (
            value.expand(info.batch_size, *value.shape) if dim is None else value.movedim(dim, 0)
            for value, dim in zip((rows, weights), in_dims, strict=False)
        )
        return _Optimum.apply(rows, weights, df), 0


def _standardise(rows: Tensor, loc: Tensor, root: Tensor) -> Tensor:
    return (rows - loc.unsqueeze(-2)) @ linalg.invert_lower(root).mT


def _unpack(theta: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The location, the whitening matrix, and the factor on df."""
    row, column = torch.tril_indices(dim, dim, device=theta.device)
    whiten = theta.new_zeros(*theta.shape[:-1], dim, dim)
    whiten[..., row, column] = theta[..., dim:-1] + (row == column)
    return theta[..., :dim], whiten, theta[..., -1].exp()


def _gradient(theta: Tensor, z: Tensor, weights: Tensor, df: Tensor) -> tuple[Tensor, Tensor]:
    """The log-likelihood's gradient with its graph, and the copy of theta that it refers to."""
    theta = theta.detach().requires_grad_()
    total = _log_likelihood(theta, z, weights, df)
    return torch.autograd.grad(total, theta, create_graph=True)[0], theta


def _log_likelihood(theta: Tensor, z: Tensor, weights: Tensor, df: Tensor) -> Tensor:
    dim = z.shape[-1]
    shift, whiten, stretch = _unpack(theta, dim)
    df = (df * stretch)[..., None]
    distances = ((z - shift.unsqueeze(-2)) @ whiten.mT).square().sum(-1)
    each = (
        student_constant(df, dim)
        + linalg.half_log_det(whiten)[..., None]
        - (df + dim) / 2 * torch.log1p(distances / df)
    )
    return (weights * each).sum()


def _inverse_hessian(theta: Tensor, z: Tensor, weights: Tensor, df: Tensor, free: Tensor) -> Tensor:
    gradient, theta = _gradient(theta, z, weights, df)
    rows = [
        torch.autograd.grad(part.sum(), theta, retain_graph=True)[0] for part in gradient.unbind(-1)
    ]
    return torch.linalg.pinv(torch.stack(rows, -1) * linalg.outer(free), hermitian=True)
