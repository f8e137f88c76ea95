"""The gradient of the expected densities that ``wishart.posteriors`` gives, in one loop.

With n rows whose mean lies ``gap`` from the prior's, the posterior has

    scale = prior scale + scatter + n diag(rounding) + n kappa / (kappa + n) gap gap^T,

and ``whiten`` is the lower-triangular W for which W (scale / (df + n)) W^T is the identity.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchbayes.backend.cpu.runtime import aligned, helper, kernel
from torchbayes.backend.cpu.simd import fill, narrow, store
from torchbayes.backend.cpu.wishart import STEP
from torchbayes.backend.cpu.wishart_arrays import Densities, Moments, Prior

Array = np.ndarray


class Space(NamedTuple):
    """One thread's D x D matrices, whose rows are padded to whole vectors."""

    whiten: Array
    transposed: Array
    by_whiten: Array
    middle: Array
    half: Array
    product: Array


def scratch(dim: int) -> tuple[Space]:
    padded = -(-dim // STEP) * STEP
    return (Space(*(aligned(dim, padded, np.float64) for _ in Space._fields)),)


@helper
def _trigammas(df: float, dim: int) -> float:
    """The sum of trigamma((df - i) / 2) over i below ``dim``, by recurrence from the top two."""
    total = 0.0
    for first in range(min(dim, 2)):
        x = (df - first) / 2
        value, shifted = 0.0, x
        while shifted < 10:
            value, shifted = value + 1 / (shifted * shifted), shifted + 1
        r = 1 / (shifted * shifted)
        series = r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66))))
        value += (1 + 0.5 / shifted + series) / shifted
        for _ in range(first, dim, 2):
            total += value
            x -= 1
            value += 1 / (x * x)
    return total


@helper
def _lower_product(left: Array, right: Array, out: Array) -> None:
    """The lower triangle of ``left`` times ``right``. Some cells above it are written too."""
    dim = len(out)
    for i in range(dim):
        for j in range(0, i + 1, STEP):
            total = fill(narrow(right, (0, j)), 0)
            for k in range(dim):
                total = total + narrow(right, (k, j)) * left[i, k]
            store(out, (i, j), total)


@helper
def _through_whitener(space: Space) -> float:
    """Make the lower ``product`` minus twice the gradient of the covariance that W whitens.

    Returns the sum over the cells of W of each times its gradient.
    """
    _lower_product(space.by_whiten, space.transposed, space.middle)
    trace = 0.0
    for i in range(len(space.middle)):
        trace += space.middle[i, i]
        for j in range(i):
            space.middle[j, i] = space.middle[i, j]
    _lower_product(space.middle, space.whiten, space.half)
    _lower_product(space.transposed, space.half, space.product)
    return trace


@kernel
def gradients(
    first: int,
    stride: int,
    prior: Prior,
    moments: Moments,
    whiten: Array,
    upstream: Densities,
    by_prior: Prior,
    by_moments: Moments,
    space: Space,
) -> None:
    """From the gradients ``upstream``, add to ``by_prior`` and write ``by_moments``."""
    members, width, dim = moments.mean.shape
    for s in range(first, members, stride):
        kappa, origin, rounding = prior.kappa[s, 0], prior.mean[s, 0], prior.rounding[s, 0]
        by_prior_scale, by_rounding = by_prior.scale[s, 0], by_prior.rounding[s, 0]
        for k in range(width):
            n = moments.size[s, k]
            rows, nu = kappa + n, prior.df[s, 0] + n
            by_offset = upstream.offset[s, k]

            # 1. The offset has log det W, less half the trace of the precision times the rounding.
            own, by_own = whiten[s, k], upstream.whiten[s, k]
            for i in range(dim):
                for j in range(i + 1):
                    space.whiten[i, j] = space.transposed[j, i] = own[i, j]
                    space.by_whiten[i, j] = by_own[i, j] - by_offset * own[i, j] * rounding[j]
                    by_rounding[j] -= by_offset * own[i, j] * own[i, j] / 2
                space.by_whiten[i, i] += by_offset / own[i, i]

            # 2. The gradient of the posterior's scale, which is also that of the scatter.
            by_nu = _through_whitener(space) / (2 * nu)
            by_nu += by_offset * (_trigammas(nu, dim) / 4 - dim / (2 * nu))
            by_scale, factor = by_moments.scatter[s, k], -0.5 / nu
            for i in range(dim):
                for j in range(i + 1):
                    by_scale[i, j] = by_scale[j, i] = factor * space.product[i, j]

            # 3. The scale and the location both follow the gap between the two means.
            centre, by_loc = moments.mean[s, k], upstream.loc[s, k]
            by_n = by_pull = by_step = 0.0
            for i in range(dim):
                along_gap = 0.0
                for j in range(dim):
                    along_gap += by_scale[i, j] * (centre[j] - origin[j])
                    by_prior_scale[i, j] += by_scale[i, j]
                by_gap = (2 * kappa * along_gap + by_loc[i]) * n / rows
                by_moments.mean[s, k, i] = by_gap
                by_prior.mean[s, 0, i] += by_loc[i] - by_gap
                by_rounding[i] += n * by_scale[i, i]
                by_n += rounding[i] * by_scale[i, i]
                by_pull += along_gap * (centre[i] - origin[i])
                by_step += by_loc[i] * (centre[i] - origin[i])

            # 4. The pull is n kappa / rows and the step is n / rows. The offset has -D / (2 rows).
            by_rows = by_offset * dim / 2
            by_n += (by_rows + by_step * kappa + by_pull * kappa * kappa) / (rows * rows)
            by_moments.size[s, k] = by_n + by_nu
            by_prior.kappa[s, 0] += (by_rows - by_step * n + by_pull * n * n) / (rows * rows)
            by_prior.df[s, 0] += by_nu
