"""Checks that any conjugate family must pass, a user's own too. Each raises ``AssertionError``."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbayes.core.aliases import UserRows
from torchbayes.families.base import Family, as_double

__all__ = ["check_family"]

#: Draws behind each Monte Carlo check, and the standard errors by which it may miss.
DRAWS = 20_000
STANDARD_ERRORS = 4.5
#: What exact identities may lose to rounding, and quadrature to its grid.
ROUNDING = 1e-8
QUADRATURE = 2e-3
#: Points of the grid along each feature, by the number of features.
GRID_POINTS = {1: 4001, 2: 401, 3: 81}


def check_family(prior: Family, x: UserRows, *, seed: int = 0) -> None:
    """Check a family's methods against one another, against quadrature, and against its own draws.

    Args:
        prior: one prior, with no batch shape, over one to three features. Where its samples are
            whole numbers, sums take the place of integrals.
        x: at least four rows (N, D) that are plausible under it.
        seed: for the draws.

    Examples:
        >>> import torchbayes as tb
        >>> from torchbayes.families.testing import check_family
        >>> check_family(tb.NormalGamma([0.0], 1, 2, 2), [[0.3], [1.2], [-0.4], [0.8]])
    """
    rows = as_double(x)
    if prior.mean.ndim != 1 or rows.ndim != 2 or len(rows) < 4 or rows.shape[1] not in GRID_POINTS:
        raise ValueError(
            "Give one prior over one to three features, and at least four rows (N, D)."
        )
    generator = torch.Generator().manual_seed(seed)
    posterior = prior.posterior(prior.statistics(rows))
    check_merging(prior, rows)
    check_marginal(prior, rows)
    check_quadrature(posterior, generator)
    check_draws(posterior, rows[:3], generator)


def check_merging(prior: Family, rows: Tensor) -> None:
    """Merged statistics, and a row of weight 2, give the posterior of all the rows at once."""
    half = len(rows) // 2
    repeated = torch.cat([rows, rows[:1]])
    weights = torch.ones(len(rows), dtype=torch.float64)
    weights[0] = 2
    wanted = prior.posterior(prior.statistics(repeated)).log_predictive(rows)
    ways = {
        "merge": prior.statistics(repeated[:half]).merge(prior.statistics(repeated[half:])),
        "a weight of 2": prior.statistics(rows, weights),
    }
    for name, statistics in ways.items():
        found = prior.posterior(statistics).log_predictive(rows)
        _require_close(found, wanted, ROUNDING, f"{name} does not give the posterior of all rows")


def check_marginal(prior: Family, rows: Tensor) -> None:
    """The evidence for joining two sets of rows is what the chain rule of predictives gives.

    Terms that no clustering changes cancel here, so a family may leave them out.
    """

    def by_chain_rule(part: Tensor) -> Tensor:
        total = prior.log_predictive(part[:1])[0]
        for seen in range(1, len(part)):
            posterior = prior.posterior(prior.statistics(part[:seen]))
            total = total + posterior.log_predictive(part[seen, None])[0]
        return total

    half = len(rows) // 2
    parts = rows, rows[:half], rows[half:]
    found = _joining_gain([prior.log_marginal(prior.statistics(part)) for part in parts])
    wanted = _joining_gain([by_chain_rule(part) for part in parts])
    _require_close(found, wanted, ROUNDING, "log_marginal is not the product of the predictives")


def check_draws(posterior: Family, rows: Tensor, generator: Generator) -> None:
    """Densities at drawn parameters average to ``predictive``, and their logs to ``expected``."""
    log_densities = _copies(posterior, DRAWS).draw(generator).log_prob(rows)
    predictive = posterior.log_predictive(rows).exp()
    expected = _copies(posterior, 1).expected().log_prob(rows)[0]
    _require_mean(log_densities.exp(), predictive, 0, "draw does not average to predictive")
    _require_mean(log_densities, expected, 0, "draw does not average to expected")


def check_quadrature(posterior: Family, generator: Generator) -> None:
    """The predictive adds up to 1, and gives the chance that its samples fall below a quartile."""
    samples = _copies(posterior, DRAWS).predictive().sample(generator)
    axes = [_axis(column, GRID_POINTS[samples.shape[1]]) for column in samples.mT]
    points = torch.cartesian_prod(*(nodes for nodes, _ in axes)).view(-1, len(axes))
    volumes = torch.cartesian_prod(*(widths for _, widths in axes)).view(-1, len(axes)).prod(1)
    masses = _copies(posterior, 1).predictive().log_prob(points)[0].exp() * volumes
    one = masses.new_ones(())
    _require_close(masses.sum(), one, QUADRATURE, "predictive does not add up to 1")
    for feature, (nodes, widths) in enumerate(axes):
        for share in 0.25, 0.75:
            nearest = (nodes - samples[:, feature].quantile(share)).abs().argmin()
            border = nodes[nearest] + widths[nearest] / 2
            chance = masses[points[:, feature] < border].sum()
            is_below = (samples[:, feature] < border).double()
            _require_mean(is_below, chance, QUADRATURE, "sample does not follow predictive")


def _axis(samples: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Nodes along one feature, and their cells' widths. Whole numbers each get a node."""
    if (samples % 1 == 0).all():
        nodes = torch.arange(float(samples.min()), float(samples.max()) + 1, dtype=torch.float64)
        return nodes, torch.ones_like(nodes)
    # The tangent of evenly spaced angles covers the whole line, heavy tails too.
    angles = (torch.arange(size, dtype=torch.float64) + 0.5) * math.pi / size - math.pi / 2
    spread = samples.quantile(0.75) - samples.quantile(0.25)
    widths = spread / angles.cos().square() * math.pi / size
    return samples.median() + spread * angles.tan(), widths


def _copies(family: Family, count: int) -> Family:
    return family.map(lambda value: value.expand(count, *value.shape))


def _joining_gain(log_marginals: Sequence[Tensor]) -> Tensor:
    together, first, second = log_marginals
    return together - first - second


def _require_close(found: Tensor, wanted: Tensor, tolerance: float, fault: str) -> None:
    if not torch.allclose(found, wanted, rtol=tolerance, atol=tolerance):
        raise AssertionError(f"{fault}: found {found.tolist()}, and wanted {wanted.tolist()}.")


def _require_mean(values: Tensor, wanted: Tensor, slack: float, fault: str) -> None:
    found = values.mean(0)
    allowed = STANDARD_ERRORS * values.std(0) / len(values) ** 0.5 + slack + ROUNDING
    if not ((found - wanted).abs() <= allowed).all():
        raise AssertionError(f"{fault}: found {found.tolist()}, and wanted {wanted.tolist()}.")
