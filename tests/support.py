"""Small models and data, and reference densities written with SciPy alone."""

import contextlib
import copy
import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import torchbayes as tb
from benchmarks.samples import blobs

ROOT = Path(__file__).parents[1]
SHORT = dict(chains=2, warmup=10, draws=10, seed=0)
MIXTURES = {
    "svdp": functools.partial(tb.SVDPMixture, seed=0),
    "gibbs": functools.partial(tb.GibbsMixture, n_components=3, **SHORT),
    "gibbs_dp": functools.partial(tb.GibbsDPMixture, **SHORT),
    "finite_mixtures": functools.partial(tb.MixtureOfFiniteMixtures, **SHORT),
    "student_mixture": functools.partial(tb.StudentTMixture, n_components=3, seed=0),
    "student_dp": functools.partial(tb.StudentTDPMixture, seed=0),
}
DENSITIES = {
    **MIXTURES,
    "clustering": functools.partial(tb.Clustering, seed=0),
    "gaussian": tb.Gaussian,
    "student": tb.StudentT,
    "incomplete": functools.partial(tb.IncompleteNormal, **SHORT),
}


def impute_nothing(theta, y, generator):
    return torch.zeros_like(theta)


def draw_mean(z, y, generator):
    noise = torch.randn(z.shape, dtype=z.dtype, device=z.device, generator=generator)
    return y.mean() + noise / y.numel() ** 0.5


MODELS = {
    **DENSITIES,
    "regression": tb.StudentTRegression,
    "linkage": functools.partial(tb.GeneticLinkage, **SHORT),
    "augmentation": functools.partial(tb.DataAugmentation, impute_nothing, draw_mean, 0.0, **SHORT),
}


def cases(values, costly=()):
    """Parameters, of which those in ``costly`` run only with --all."""
    assert set(costly) <= set(values)
    return [pytest.param(value, marks=[pytest.mark.costly] * (value in costly)) for value in values]


def three(n=150, dim=2, seed=0):
    """Three clusters that are far apart, and their labels."""
    return blobs(n, dim, 3, seed, spread=12.0)


def arguments(name, seed=0):
    """What the model's fit takes."""
    x = three(seed=seed)[0]
    if name == "linkage":
        return (torch.tensor([125.0 + seed, 18, 20, 34]),)
    return (x[:, :1], x[:, 1]) if name == "regression" else (x,)


@functools.cache
def _fitted(name):
    return MODELS[name]().fit(*arguments(name))


def fitted(name):
    """A model fitted to ``arguments(name)``; the fit is made once."""
    return copy.deepcopy(_fitted(name))


def outcome(name, model):
    """Numbers that depend on everything that a fit has learned."""
    if name in ("linkage", "augmentation"):
        return model.trace["theta"]
    return model.log_prob(*arguments(name))


def groups_in_a_row(count, size, dim, seed):
    """Normal rows whose groups lie ten deviations apart in the first column, and their groups."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(count), size))
    x = rng.normal(size=(len(groups), dim))
    x[:, 0] += 10 * groups
    return x, groups


def ari(truth, labels):
    return adjusted_rand_score(torch.as_tensor(truth).cpu(), torch.as_tensor(labels).cpu())


def close(actual, expected, tolerance=1e-9):
    actual, expected = (
        value.detach().cpu().numpy() if isinstance(value, torch.Tensor) else value
        for value in (actual, expected)
    )
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def same_state(first, second):
    return first.keys() == second.keys() and all(
        torch.allclose(first[name], second[name], 0, 0, equal_nan=True) for name in first
    )


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tb.FitWarning)
        yield


MEAN, SCALE = np.array([0.3, -0.2]), np.array([[1.5, 0.4], [0.4, 0.8]])
KAPPA, DF, SHAPE, RATE = 0.4, 4.5, 2.2, np.array([0.9, 0.5])
KNOWN = np.array([[0.6, -0.2], [-0.2, 0.9]])
PRIORS = {
    "wishart": tb.NormalWishart(MEAN, KAPPA, DF, SCALE),
    "gamma": tb.NormalGamma(MEAN, KAPPA, SHAPE, RATE),
    "known": tb.NormalKnownCovariance(MEAN, SCALE, KNOWN),
}


def scipy_predictive(family, seen, row, weights=None):
    """log p(row | seen) under ``PRIORS[family]``, from the textbook's uncentred sums."""
    weights = np.ones(len(seen)) if weights is None else weights
    n, total = weights.sum(), weights @ seen
    if family == "known":
        spread = np.linalg.inv(np.linalg.inv(SCALE) + n * np.linalg.inv(KNOWN))
        mean = spread @ (np.linalg.solve(SCALE, MEAN) + np.linalg.solve(KNOWN, total))
        return stats.multivariate_normal(mean, spread + KNOWN).logpdf(row)
    kappa = KAPPA + n
    mean = (KAPPA * MEAN + total) / kappa
    square = (seen.T * weights) @ seen + KAPPA * np.outer(MEAN, MEAN) - kappa * np.outer(mean, mean)
    if family == "gamma":
        shape, rate = SHAPE + n / 2, RATE + np.diag(square) / 2
        return stats.t.logpdf(row, 2 * shape, mean, np.sqrt(rate / shape * (1 + 1 / kappa))).sum(-1)
    df = DF + n - 1
    return stats.multivariate_t(mean, (SCALE + square) * (1 + 1 / kappa) / df, df).logpdf(row)


def scipy_marginal(family, rows):
    return sum(scipy_predictive(family, rows[:i], rows[i]) for i in range(len(rows)))


def on_both_paths(function):
    """The result with the kernels, and without."""
    with tb.use_backend("tensor"):
        plain = function()
    return function(), plain
