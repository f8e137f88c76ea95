"""Each variant is compared with its tensor form on a small sample, once for each device."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import torch

from torchbayes.backend.triton import variants
from torchbayes.backend.triton.variants import Variant

#: Why a variant is not used on a device, or None if it is.
_faults: dict[tuple[Variant, torch.device], str | None] = {}


def fault(variant: Variant, device: torch.device, launcher: Callable[..., object]) -> str | None:
    """Why the ``launcher`` must not be trusted with this variant, if that is so."""
    if (variant, device) in _faults:
        return _faults[variant, device]
    _faults[variant, device] = None  # the trial passes through here too
    found: str | None = "its trial was interrupted"
    try:
        found = _trial(variant, device, launcher)
    finally:
        _faults[variant, device] = found
    if found is not None:
        warnings.warn(
            f"The Triton kernel for {variant} is not used on {device}, as {found}. Tensor "
            "operations take its place, which give the right results more slowly.",
            RuntimeWarning,
            stacklevel=2,
        )
    return found


def _trial(variant: Variant, device: torch.device, launcher: Callable[..., object]) -> str | None:
    try:
        error = variants.largest_error(variant, launcher, variants.SMALL, device, seed=0)
    except Exception as failure:  # compilers and drivers raise errors of every kind
        return f"it failed to compile or run ({type(failure).__name__}: {failure})"
    if not error <= variants.tolerance(variant):
        return f"it differs from the tensor form by {error:.1e} on a sample"
    return None
