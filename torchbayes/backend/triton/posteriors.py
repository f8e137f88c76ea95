"""Normal-Wishart posteriors of narrow rows: a program forms, factorises and inverts one.

With few features that work is small, and the thirty launches of its tensor form are the cost.
The formulas are those of ``NormalWishart``.
"""

import math

import triton
import triton.language as tl

from torchbayes.backend.triton.forms import NARROW

BLOCK = tl.constexpr(NARROW)
LOG_2 = tl.constexpr(math.log(2))
LOG_PI = tl.constexpr(math.log(math.pi))
#: Steps of the gamma function's recurrence, after which Stirling's series is accurate.
STEPS = tl.constexpr(12)
#: As in ``linalg.cholesky``, a matrix that is singular to rounding gets so much more diagonal.
JITTER = tl.constexpr(1e-6)


@triton.jit
def log_gamma(x: tl.tensor) -> tl.tensor:
    """Less log(2 pi) / 2, which cancels between a posterior and its prior."""
    product = tl.full(x.shape, 1.0, tl.float64)
    for step in tl.static_range(STEPS):
        product *= x + step
    x += STEPS
    r = 1 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x
    return (x - 0.5) * tl.log(x) - x + series - tl.log(product)


@triton.jit
def digamma(x: tl.tensor) -> tl.tensor:
    passed = tl.zeros(x.shape, tl.float64)
    for step in tl.static_range(STEPS):
        passed += 1 / (x + step)
    x += STEPS
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return tl.log(x) - 0.5 / x - series - passed


@triton.jit
def eliminate(matrix: tl.tensor, dim: int) -> tuple[tl.tensor, tl.tensor]:
    """For a matrix L diag(pivots) L' with a unit lower L: the pivots, and the inverse of L."""
    features = tl.arange(0, BLOCK)
    inverse = (features[:, None] == features[None, :]).to(tl.float64)
    pivots = tl.full((BLOCK,), 1.0, tl.float64)
    for i in range(dim):
        is_here = features == i
        column = tl.sum(tl.where(is_here[None, :], matrix, 0.0), 1)
        pivot = tl.sum(tl.where(is_here, column, 0.0))
        multiples = tl.where(features > i, column / pivot, 0.0)[:, None]
        matrix -= multiples * column[None, :]
        inverse -= multiples * tl.sum(tl.where(is_here[:, None], inverse, 0.0), 0)[None, :]
        pivots = tl.where(is_here, pivot, pivots)
    return pivots, inverse


@triton.jit
def factorise(matrix: tl.tensor, dim: int) -> tuple[tl.tensor, tl.tensor]:
    features = tl.arange(0, BLOCK)
    pivots, inverse = eliminate(matrix, dim)
    if tl.min((pivots > 0).to(tl.int32)) == 0:
        is_diagonal = features[:, None] == features[None, :]
        pivots, inverse = eliminate(tl.where(is_diagonal, matrix + matrix * JITTER, matrix), dim)
    return pivots, inverse


@triton.jit
def log_normaliser(df: tl.tensor, pivots: tl.tensor, dim: int) -> tl.tensor:
    features = tl.arange(0, BLOCK)
    halves = tl.where(features < dim, (df - features) / 2, 1.0)
    return tl.sum(tl.where(features < dim, log_gamma(halves) - df * tl.log(pivots) / 2, 0.0))


@triton.jit(do_not_specialize=["width", "dim"])
def posteriors(
    means: tl.tensor, kappas: tl.tensor, dfs: tl.tensor, scales: tl.tensor, roundings: tl.tensor,
    counts: tl.tensor, centres: tl.tensor, scatters: tl.tensor,
    evidence: tl.tensor, loc: tl.tensor, whiten: tl.tensor, offset: tl.tensor,
    width: int, dim: int, rows: tl.constexpr,
) -> None:  # fmt: skip
    """For priors (S, 1) and statistics (S, K), store the evidence and the expected densities."""
    slot = tl.program_id(0).to(tl.int64)
    member = slot // width
    features = tl.arange(0, BLOCK)
    is_feature = features < dim
    cells = features[:, None] * dim + features[None, :]
    is_cell = is_feature[:, None] & is_feature[None, :]

    count = tl.load(counts + slot)
    prior_kappa, prior_df = tl.load(kappas + member), tl.load(dfs + member)
    prior_mean = tl.load(means + member * dim + features, is_feature, 0.0)
    prior_scale = tl.load(scales + member * dim * dim + cells, is_cell, 0.0)
    rounding = tl.load(roundings + member * dim + features, is_feature, 0.0)
    kappa, df = prior_kappa + count, prior_df + count
    delta = tl.load(centres + slot * dim + features, is_feature, 0.0) - prior_mean
    step = delta * (count / kappa)
    scale = prior_scale + tl.load(scatters + slot * dim * dim + cells, is_cell, 0.0)
    scale += tl.where(features[:, None] == features[None, :], count * rounding[None, :], 0.0)
    scale += step[:, None] * (prior_kappa * delta)[None, :]

    prior_pivots, _ = factorise(prior_scale, dim)
    pivots, inverse = factorise(scale, dim)
    normalisers = log_normaliser(df, pivots, dim) - log_normaliser(prior_df, prior_pivots, dim)
    ratio = tl.log(kappa / prior_kappa) + count * LOG_PI
    tl.store(evidence + slot, normalisers - ratio * dim / 2)

    root = tl.where(is_cell, inverse * tl.sqrt(df / pivots)[:, None], 0.0)
    halves = tl.where(is_feature, (df - features) / 2, 1.0)
    each = digamma(halves) + LOG_2 - tl.log(pivots) - 1 / kappa - tl.sum(root * root, 0) * rounding
    tl.store(loc + slot * dim + features, prior_mean + step, is_feature)
    tl.store(whiten + slot * dim * dim + cells, root, is_cell)
    tl.store(offset + slot, tl.sum(tl.where(is_feature, each, 0.0)) / 2)
