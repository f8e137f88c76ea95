"""Cholesky factors that survive rounding, and what is computed from them."""

from __future__ import annotations

import torch
from torch import Tensor

from torchbayes.core import constants, devices
from torchbayes.core.aliases import UserObject
from torchbayes.core.checks import warn

JITTERS = (1e-12, 1e-9, 1e-6, 1e-3)
#: CUDA's batched eigenvalues are reported to fail from about twice this many matrices.
EIGH_BATCH = 2**14
#: A column follows from the others if they leave less than this share of its variance.
DEPENDENT = 1e-3
#: Multiplications from which a product repays copying its matrices to oneDNN's layout.
LARGE_PRODUCT = 2**27


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(-1) * vector.unsqueeze(-2)


def can_sync(value: Tensor) -> bool:
    """Whether branching on a value is free: it neither waits for a device nor breaks a graph."""
    if torch.compiler.is_compiling():
        return False
    return devices.is_host(value.device) and not is_transformed()


def is_transformed() -> bool:
    """Whether this runs inside a transform of ``torch.func``, such as ``vmap``."""
    return torch._C._are_functorch_transforms_active()


def is_plain_autograd() -> bool:
    """Whether a function with a backward pass of its own can be used: nothing else is tracing."""
    if torch.compiler.is_compiling() or is_transformed() or _is_recorded():
        return False
    return torch.autograd.forward_ad._current_level < 0


def _is_recorded() -> bool:
    """Whether ``jit.trace`` or ``make_fx`` runs this, and would take a kernel's result as fixed."""
    has_proxies = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    return has_proxies or torch.jit.is_tracing()


def is_first_derivative(*upstream: Tensor | None) -> bool:
    """Whether a kernel can take a backward pass that starts from these gradients.

    It cannot record a graph or carry a tangent. Nor can it read a batch of gradients, as of a
    vectorised Jacobian.
    """
    if torch.is_grad_enabled() or not is_plain_autograd():
        return False
    return all(value is None or torch._C._has_storage(value) for value in upstream)


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factor of (..., D, D); only the members that fail get a relative jitter.

    Off the CPU one retry is always made and nothing is reported, since reading the outcome
    would wait for the device.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not can_sync(matrix):
        # ``info`` is 0 after a success and at least 1 after a failure, so it can mask the identity.
        ridge = constants.eye(matrix.shape[-1], matrix).minimum(info[..., None, None])
        return torch.linalg.cholesky_ex(torch.addcmul(matrix, matrix.detach(), ridge, value=1e-6)).L
    if not info.any():
        return factor
    ridge = torch.diag_embed(diagonal(matrix).detach().abs())
    jitter = torch.zeros_like(info, dtype=matrix.dtype)
    for size in JITTERS:
        jitter = jitter.masked_fill(info > 0, size)
        factor, info = torch.linalg.cholesky_ex(matrix + jitter[..., None, None] * ridge)
        if not info.any():
            warn(
                f"A covariance was singular to rounding, so its diagonal was raised by {size:g} "
                "of itself. Look for columns that copy others, or for extreme rows."
            )
            return factor
    raise ValueError(
        "A covariance is not positive definite, even with jitter. Remove constant or copied "
        "columns and values whose squares overflow, or give a prior with a larger scale."
    )


def invert_lower(factor: Tensor) -> Tensor:
    dim = factor.shape[-1]
    if dim <= 8 and factor.numel() > 128 * dim**3:
        # LAPACK takes small matrices one at a time; substitution takes the whole batch at once.
        cells = factor.flatten(0, -3).permute(1, 2, 0).contiguous()
        rows: list[Tensor] = []
        for i, row in enumerate(
            torch.eye(dim, dtype=factor.dtype, device=factor.device)[..., None]
        ):
            for j in range(i):
                row = torch.addcmul(row, cells[i, j], rows[j], value=-1)
            rows.append(row / cells[i, i])
        return torch.stack(rows).permute(2, 0, 1).contiguous().view_as(factor)
    return torch.linalg.solve_triangular(factor, constants.eye(dim, factor), upper=False)


def whitener(covariance: Tensor) -> Tensor:
    """The lower-triangular W with W^T W equal to the inverse of ``covariance``."""
    if covariance.requires_grad and is_plain_autograd():
        return _Whitener.apply(covariance)
    return invert_lower(cholesky(covariance))


class _Whitener(torch.autograd.Function):
    """Its gradient takes three products, where autograd's takes three solves besides."""

    @staticmethod
    def forward(ctx: UserObject, covariance: Tensor) -> Tensor:
        whiten = invert_lower(cholesky(covariance)).contiguous()
        ctx.save_for_backward(whiten)
        return whiten

    @staticmethod
    def backward(ctx: UserObject, gradient: Tensor) -> Tensor:
        # dW = -lower(W dC W^T) W, where "lower" halves the diagonal and drops what is above it.
        (whiten,) = ctx.saved_tensors
        eye = constants.eye(whiten.shape[-1], whiten)
        lower = product(gradient, whiten.mT) * (eye / 4 - torch.ones_like(eye).tril() / 2)
        half = product(whiten.mT, product(lower, whiten))
        return half + half.mT


def inverse(covariance: Tensor) -> Tensor:
    whiten = whitener(covariance)
    return product(whiten.mT, whiten)


def half_log_det(factor: Tensor) -> Tensor:
    """Half the log determinant of the matrix whose triangular factor is given."""
    return diagonal(factor).log().sum(-1)


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``, in one launch where the batch shapes are the same."""
    if a.ndim < 3 or a.shape[:-2] != b.shape[:-2]:
        return a @ b
    # Batches of gradients, as of a vectorised Jacobian, can be reshaped but not flattened.
    count = a.shape[:-2].numel()
    result = torch.bmm(a.reshape(count, *a.shape[-2:]), b.reshape(count, *b.shape[-2:]))
    return result.view(*a.shape[:-1], b.shape[-1])


def times_transposed(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.mT``. Large float32 matrices on a CPU go through oneDNN.

    That uses the widest vectors of any maker's processor. On an AMD EPYC it was twice as fast as
    PyTorch's default.
    """
    is_plain = type(a) is Tensor and can_sync(a) and not (a.requires_grad or b.requires_grad)
    if not (is_plain and a.dtype == torch.float32 and a.shape[:-2].numel() == 1):
        return a @ b.mT
    is_large = a.numel() * b.shape[-2] > LARGE_PRODUCT and b.shape[:-2].numel() == 1
    if not (is_large and torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled):
        return a @ b.mT
    matrices = (value.reshape(value.shape[-2:]).to_mkldnn() for value in (a, b))
    result = torch.nn.functional.linear(*matrices).to_dense()
    return result.view(*max(a.shape[:-2], b.shape[:-2], key=len), *result.shape)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return product(matrix, vector.unsqueeze(-1)).squeeze(-1)


def shrinkage(count: Tensor, scatter: Tensor) -> Tensor:
    """Factors (..., D, D) that move a covariance of ``count`` rows towards its diagonal.

    They act as D more rows would, in which each column varies alone, by as much as the other
    columns leave unexplained in the ``scatter``. So strong correlations survive. Few rows show
    those by chance, so the fewer there are, the nearer that comes to the column's whole variance.
    """
    dim = scatter.shape[-1]
    spread = diagonal(scatter)
    factor, info = torch.linalg.cholesky_ex(scatter + torch.diag_embed(1e-14 * spread + 1e-300))
    unexplained = 1 / (spread * invert_lower(factor).square().sum(-2))
    trust = ((1 - 2 * dim / count).clamp(min=0) * (info == 0))[..., None]
    freedom = (unexplained**trust).nan_to_num(1.0).clamp(max=1)
    is_proven = (info == 0) & (count > 10 * dim)
    exact = (unexplained / DEPENDENT).square()
    freedom = torch.where(is_proven[..., None], freedom.fmin(exact), freedom)
    pull = (dim / (dim + count))[..., None, None]
    return 1 - pull + pull * torch.diag_embed(freedom)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, of at most ``EIGH_BATCH`` matrices in one call."""
    if matrices.shape[:-2].numel() <= EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    parts = [torch.linalg.eigh(part) for part in matrices.flatten(0, -3).split(EIGH_BATCH)]
    values, vectors = (torch.cat(each) for each in zip(*parts, strict=True))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
