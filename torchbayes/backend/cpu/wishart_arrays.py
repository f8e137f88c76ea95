"""A normal-Wishart prior and its statistics, as the kernels take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Prior(NamedTuple):
    """The fields of a normal-Wishart prior (S, 1), as arrays."""

    mean: Array
    kappa: Array
    df: Array
    scale: Array
    rounding: Array


class Moments(NamedTuple):
    """The fields of statistics (S, K), as arrays."""

    size: Array
    mean: Array
    scatter: Array


class Densities(NamedTuple):
    """The fields of normal densities (S, K), as arrays."""

    loc: Array
    whiten: Array
    offset: Array
