"""The library's warning class, and checks of options and of memory."""

from __future__ import annotations

import contextlib
import math
import numbers
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from torchbayes.core.aliases import UserObject

MEMORY_SHARE = 0.5
SMALL_BYTES = 2**27
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class FitWarning(UserWarning):
    """A result was returned, but the message says why it needs a second look."""


class NotFittedError(RuntimeError):
    """A model was asked for a result before it was fitted."""


def warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=3)


def whole(name: str, value: UserObject, least: int = 1) -> int:
    if getattr(value, "shape", None) == ():  # such as one label of those that predict gives
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: UserObject, most: float = math.inf) -> float:
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number <= most and math.isfinite(number)):
        bound = "finite" if most == math.inf else f"at most {most:g}"
        raise ValueError(f"{name} must be a number above 0 and {bound}, not {value!r}.")
    return number


def fraction(name: str, value: UserObject) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be a number from 0 to below 1, not {value!r}.")
    return float(value)


def choice(name: str, value: UserObject, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return str(value)


def flag(name: str, value: UserObject) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def require_memory(
    size: float, what: str, way_out: str, device: torch.device | None = None
) -> None:
    """Refuse, before allocating, ``size`` bytes that exceed half of the memory there is."""
    if size < SMALL_BYTES:
        return
    limit = MEMORY_SHARE * _memory(device)
    if size > limit:
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB, and the limit here is "
            f"{limit / 1e9:,.1f} GB (half of the memory). {way_out}"
        )


def _memory(device: torch.device | None) -> float:
    """The bytes of a GPU, or else the least that the host, a container or the process allows."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):  # Windows has no such limits
        import resource

        own = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit for limit in own if limit != resource.RLIM_INFINITY]
    return min(limits)
