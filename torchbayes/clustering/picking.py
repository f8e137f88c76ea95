"""What ``Clustering`` picks for the data, where the user has not chosen."""

from __future__ import annotations

from torchbayes.data.columns import column_statistics
from torchbayes.data.prepared import Data
from torchbayes.data.projection import WIDE

#: Principal components that wide rows are reduced to.
COMPONENTS = 128
#: Full covariances need this many rows for each number, and no more numbers than this.
ROWS_FOR_FULL, FULL_FEATURES = 15, 48
#: The widest columns of an embedding have at most this many times the variance of the narrowest.
EVEN = 25.0
#: Rows this wide may be coarse, as quantised embeddings and pixels are.
VERY_WIDE = 200


def is_embedding(data: Data) -> bool:
    """Many complete, continuous columns on one scale, as no table of measurements has."""
    if data.rows.shape[-1] < WIDE or data.kinds or data.words or data.rows.missing:
        return False
    found = column_statistics(data.rows.sample(256), False)
    varying = found.variance[~found.constant]
    if len(varying) < WIDE:
        return False
    low, high = varying.quantile(varying.new_tensor([0.1, 0.9]))
    continuous = (found.rounding / found.variance).median() < 1e-4
    return bool((high < EVEN * low) & (continuous | (data.rows.shape[-1] >= VERY_WIDE)))


def covariance(data: Data) -> str:
    """Beside categories, numbers are independent within a component too, or they would rule it."""
    if data.kinds:
        return "diag"
    dim = data.rows.shape[-1]
    plenty = dim <= 3 or (data.rows.size >= ROWS_FOR_FULL * dim and dim <= FULL_FEATURES)
    return "full" if plenty else "diag"


def blunted(data: Data) -> str | None:
    """A spike or a long tail would win components of its own, and outweigh any category."""
    return "skewed" if data.kinds else "spiked" if data.rows.shape[-1] > 3 else None
