"""Lin's single pass as a plain NumPy loop: a baseline, and the reference in the tests."""

import numpy as np
from scipy.special import gammaln


def single_pass(
    x: np.ndarray,
    mean: np.ndarray,
    kappa: float,
    df: float,
    scale: np.ndarray,
    alpha: float = 1.0,
    threshold: float = 0.5,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's count, posterior mean and posterior scale, without merging or pruning."""
    dim = x.shape[1]
    # The last entry is always the prior: the component that is yet to be born.
    counts, means, scales = np.zeros(1), mean[None].copy(), scale[None].copy()
    for row in x:
        k, v, gap = kappa + counts, df + counts - dim + 1, row - means
        shape = scales * ((k + 1) / (k * v))[:, None, None]
        distance = np.einsum("kd,kd->k", gap, np.linalg.solve(shape, gap[..., None])[..., 0])
        score = gammaln((v + dim) / 2) - gammaln(v / 2) - dim / 2 * np.log(v * np.pi)
        score -= np.linalg.slogdet(shape)[1] / 2 + (v + dim) / 2 * np.log1p(distance / v)
        share = np.append(counts[:-1], alpha) * np.exp(score - score.max())
        born = share[-1] > threshold * share.sum()
        share[-1] *= born
        share /= share.sum()
        step = share / (k + share)
        scales += (k * step)[:, None, None] * gap[:, :, None] * gap[:, None]
        means += step[:, None] * gap
        counts += share
        if born:
            counts, means = np.append(counts, 0), np.vstack([means, mean])
            scales = np.vstack([scales, scale[None]])
    return counts[:-1], means[:-1], scales[:-1]
