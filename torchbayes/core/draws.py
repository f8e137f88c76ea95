"""Random draws that take a generator and stay right at extreme parameters."""

from __future__ import annotations

import hashlib

import torch
from torch import Generator, Tensor

from torchbayes.core import constants
from torchbayes.core.special import running_sum

# The increment and multipliers of the SplitMix64 hash, as signed integers.
GOLDEN, MIX_1, MIX_2 = (
    value - 2**64 for value in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def resolve_seed(seed: int | None) -> int:
    """The seed, or else one number drawn from the global generator."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def new_generator(seed: int, step: int, device: torch.device) -> Generator:
    """The private generator of one step. A run can so resume from its seed and step alone."""
    start = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:7], "little")
    return Generator(device).manual_seed((start + step * GOLDEN) % 2**63)


def fork(generator: Generator | None, step: int = 0) -> Generator | None:
    """A generator for work whose number of draws must not affect what is drawn after it."""
    if generator is None:
        return None
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return new_generator(seed, step, generator.device)


def normal(like: Tensor, generator: Generator | None) -> Tensor:
    return torch.randn(like.shape, dtype=like.dtype, device=like.device, generator=generator)


def uniform(like: Tensor, generator: Generator | None) -> Tensor:
    """Float64 draws in (0, 1], so that their logarithm is finite."""
    return 1 - torch.rand(like.shape, dtype=torch.float64, device=like.device, generator=generator)


def log_gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """The logarithm of Gamma(shape, 1) draws. It does not underflow at small shapes."""
    boosted = torch._standard_gamma(shape + 1, generator=generator)
    return torch.addcdiv(boosted.log(), uniform(shape, generator).log(), shape)


def gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """Gamma(shape, 1) draws, kept above 1e-100 so that a precision can be inverted."""
    return torch._standard_gamma(shape.contiguous(), generator=generator).clamp(min=1e-100)


def log_dirichlet(concentration: Tensor, generator: Generator | None) -> Tensor:
    """Log of a Dirichlet draw over the last dimension; a zero concentration gives -inf."""
    draws = log_gamma(concentration, generator)
    return draws.nan_to_num(-torch.inf, neginf=-torch.inf).log_softmax(-1)


def bartlett(df: Tensor, dim: int, generator: Generator | None) -> Tensor:
    """Lower-triangular A (..., dim, dim) such that A^T A is Wishart(df, I)."""
    halves = torch.add(constants.steps((1 - dim) / 2, 0.5, dim, df), df[..., None], alpha=0.5)
    roots = gamma(halves, generator).sqrt()[..., None]
    below = normal(roots.expand(*halves.shape, dim), generator).tril(-1)
    return torch.addcmul(below, roots, constants.eye(dim, df), value=2**0.5)


def wishart_root(df: Tensor, factor: Tensor, generator: Generator | None) -> Tensor:
    """Lower-triangular A such that A^T A is Wishart(df, (L L^T)^-1), for the ``factor`` L."""
    root = bartlett(df, factor.shape[-1], generator)
    return torch.linalg.solve_triangular(factor, root, upper=False, left=False)


def categorical(log_weights: Tensor, uniforms: Tensor, dim: int = -1) -> Tensor:
    """Indices along ``dim`` by the inverse distribution function at ``uniforms`` in (0, 1]."""
    below = running_sum(log_weights.softmax(dim), dim)
    return (below < uniforms.unsqueeze(dim) * below.narrow(dim, -1, 1)).sum(dim)


def pick(weights: Tensor, uniforms: Tensor) -> Tensor:
    """Indices (S, J) in proportion to ``weights`` (S, N), one for each of ``uniforms`` (S, J)."""
    below = running_sum(weights.double()).contiguous()
    return torch.searchsorted(below, uniforms * below[:, -1:]).clamp(max=weights.shape[-1] - 1)


def new_keys(count: int, generator: Generator | None, device: torch.device) -> Tensor:
    """Keys (count,) for :func:`row_uniforms`."""
    return torch.randint(2**62, (count,), generator=generator, device=device)


def scramble(keys: Tensor) -> Tensor:
    """SplitMix64 of integer counters; the masks turn arithmetic shifts into logical ones."""
    z = keys * GOLDEN
    z = (z ^ ((z >> 30) & (2**34 - 1))) * MIX_1
    return (z ^ ((z >> 27) & (2**37 - 1))) * MIX_2


def row_uniforms(keys: Tensor, start: int, count: int) -> Tensor:
    """Uniforms (S, count) in (0, 1) that depend only on the key and the row's number.

    A row therefore gets the same draw however the data are chunked or sharded, on either path.
    """
    rows = constants.slots(count, keys)
    bits = (scramble((keys + start if start else keys)[:, None] + rows) >> 41) & (2**23 - 1)
    return torch.add(constants.number(2.0**-24, keys), bits, alpha=2.0**-23)
