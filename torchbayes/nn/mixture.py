"""A mixture fit that gradients flow through."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbayes.core import checks, linalg
from torchbayes.data import inputs, ragged
from torchbayes.data.columns import ColumnStatistics
from torchbayes.families import Components, Family
from torchbayes.families.defaults import default_prior
from torchbayes.inference.priors import checked_covariance, checked_prior
from torchbayes.inference.variational import differentiable
from torchbayes.inference.variational.differentiable import MixtureProblem
from torchbayes.nn import fixed_point
from torchbayes.partitions import DirichletProcess, FiniteDirichlet

#: The change in responsibilities at which a fit has converged, for float64 rows and for others.
DOUBLE_TOLERANCE = 1e-11
SINGLE_TOLERANCE = 1e-5
#: Each row adds this share of its columns' variances, so that equal rows have a covariance.
FLOOR = 1e-6


@dataclass(frozen=True)
class MixtureFit:
    """What :func:`fit_mixture` returns. Every tensor is differentiable.

    Attributes:
        weights: (*batch, K), summing to 1.
        means: (*batch, K, D).
        covariances: (*batch, K, D, D).
        responsibilities: (*batch, N, K), each row's probability of each component.
        elbo: (*batch,), the lower bound on the log evidence.
        posterior: the posterior of each component's parameters, with the batch flattened.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    responsibilities: Tensor
    elbo: Tensor
    posterior: Family

    def log_prob(self, q: Tensor) -> Tensor:
        """The predictive log density (*batch, M) of new rows ``q`` (*batch, M, D)."""
        return self._scores(q).logsumexp(-1).to(self.elbo.dtype)

    def predict_proba(self, q: Tensor) -> Tensor:
        """Each component's probability (*batch, M, K) for new rows ``q`` (*batch, M, D)."""
        return self._scores(q).softmax(-1).to(self.elbo.dtype)

    def _scores(self, q: Tensor) -> Tensor:
        *batch, count, dim = self.means.shape
        q = inputs.as_tensor(q, "q")
        if q.ndim < 2 or q.shape[-1] != dim:
            raise ValueError(f"The fit takes rows (*batch, M, {dim}), not {tuple(q.shape)}.")
        with torch.autocast(q.device.type, enabled=False):
            rows = q.double().expand(*batch, *q.shape[-2:]).reshape(-1, *q.shape[-2:])
            predictive: Components = self.posterior.predictive()
            densities = predictive.log_prob(rows).mT.reshape(*batch, q.shape[-2], count)
            return densities + self.weights.double().log().unsqueeze(-2)


def fit_mixture(
    x: Tensor,
    n_components: int,
    *,
    sample_weight: Tensor | None = None,
    labels: Tensor | None = None,
    prior: Family | None = None,
    covariance: str = "full",
    alpha: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> MixtureFit:
    """Fit a mixture by variational Bayes, differentiably in the rows, weights and prior.

    Args:
        x: complete rows (*batch, N, D). Each data set of the batch gets its own fit.
        n_components: K, or the truncation of a Dirichlet process.
        sample_weight: (*batch, N), how often each row counts; 0 marks padding.
        labels: (*batch, N), the component that a row must join, or -1 where that is unknown.
        prior: a conjugate prior. By default it follows the columns' means and variances.
        covariance: "full", "diag", "tied" or "spherical", the family of the default prior.
        alpha: the concentration of a Dirichlet process; None gives a finite mixture.
        steps: so many steps are unrolled, which works under ``torch.compile`` and ``torch.func``.
            None converges, and gives first derivatives implicitly, in constant memory.
        seed: chooses the first centres. None is the same as 0, so the function draws nothing.

    Returns:
        The fit, in the precision of ``x`` or in float32 if that is lower.

    Examples:
        >>> import torch, torchbayes as tb
        >>> x = torch.tensor([[0.0], [0.2], [0.4], [9.0], [9.2], [9.4]], requires_grad=True)
        >>> fit = tb.nn.fit_mixture(x, 2, steps=5)
        >>> fit.log_prob(torch.tensor([[1.0]])).sum().backward()
        >>> x.grad.shape
        torch.Size([6, 1])
    """
    if ragged.is_ragged(x):
        raise ValueError("Pad data sets to one length, and give the padding a sample_weight of 0.")
    x = inputs.as_rows(x)
    count = checks.whole("n_components", n_components)
    with torch.autocast(x.device.type, enabled=False):
        rows = x.double().reshape(-1, *x.shape[-2:])
        weights = _weights(sample_weight, x)
        rows = torch.where(rows.isfinite() | (weights > 0)[..., None], rows, 0.0)
        _check_values(rows, weights)
        partition = (
            FiniteDirichlet(1.0)
            if alpha is None
            else DirichletProcess(checks.positive("alpha", alpha))
        )
        family = _prior(prior, covariance, rows, weights, x.shape[:-2])
        # The default prior is wide enough to outweigh float32's errors. Converging needs float64.
        is_rough = x.dtype != torch.float64 and prior is None and steps is not None
        precision = torch.float32 if is_rough and _has_float32_products(x) else torch.float64
        is_allowed = _allowed(labels, x, count)
        problem = differentiable.pose(rows, weights, family, partition, is_allowed, precision)
        responsibilities = differentiable.first_responsibilities(problem, _uniforms(seed, count))
        if steps is None:
            tolerance = DOUBLE_TOLERANCE if x.dtype == torch.float64 else SINGLE_TOLERANCE
            responsibilities = _converge(problem, responsibilities, tolerance)
        else:
            for _ in range(checks.whole("steps", steps, 0)):
                responsibilities = differentiable.step(problem, responsibilities)
        return _result(problem, responsibilities, count if alpha is None else alpha, x)


def _has_float32_products(x: Tensor) -> bool:
    """The setting cannot be read while compiling, but it hardly ever affects a CPU."""
    if torch.compiler.is_compiling():
        return x.device.type == "cpu"
    return linalg.float32_products_are_exact()


def _converge(problem: MixtureProblem, start: Tensor, tolerance: float) -> Tensor:
    if torch.compiler.is_compiling() or linalg.is_transformed():
        raise ValueError("Under torch.compile and torch.func, give fit_mixture a number of steps.")
    detached = problem._replace(
        x=problem.x.detach(),
        weights=problem.weights.detach(),
        prior=problem.prior.map(Tensor.detach),
        moments=None if problem.moments is None else problem.moments.detach(),
    )
    step = functools.partial(differentiable.step, problem)
    detached_step = functools.partial(differentiable.step, detached)
    point = fixed_point.iterate(detached_step, start, tolerance, "The fit")
    return fixed_point.with_implicit_gradient(step, detached_step, point, tolerance)


def _result(
    problem: MixtureProblem, responsibilities: Tensor, prior_rows: float, x: Tensor
) -> MixtureFit:
    """The fit, whose weights count ``prior_rows`` further rows spread over the components."""
    prior, statistics = differentiable.summarise(problem, responsibilities)
    posterior = prior.posterior(statistics)
    counts = statistics.count + prior_rows / statistics.count.shape[-1]
    means, covariances = posterior.moments()

    def shaped(value: Tensor) -> Tensor:
        precision = torch.promote_types(x.dtype, torch.float32)
        return value.reshape(x.shape[:-2] + value.shape[1:]).to(precision)

    return MixtureFit(
        weights=shaped(counts / counts.sum(-1, keepdim=True)),
        means=shaped(means),
        covariances=shaped(covariances),
        responsibilities=shaped(responsibilities.mT),
        elbo=shaped(differentiable.elbo(problem, prior, statistics, responsibilities)),
        posterior=posterior,
    )


def _per_row(name: str, values: Tensor, x: Tensor) -> Tensor:
    """One value for each row of ``x``, as (S, N)."""
    if values.shape not in (x.shape[:-1], x.shape[-2:-1]):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; give one for each row, "
            f"shape {tuple(x.shape[:-1])}."
        )
    return values.to(x.device).expand(x.shape[:-1]).reshape(-1, x.shape[-2])


def _weights(sample_weight: Tensor | None, x: Tensor) -> Tensor:
    if x.numel() == 0:
        raise ValueError(f"x is empty, with shape {tuple(x.shape)}; give at least one row.")
    weights = torch.ones_like(x[..., 0]) if sample_weight is None else sample_weight
    return _per_row("sample_weight", inputs.as_tensor(weights, "sample_weight"), x).double()


def _check_values(rows: Tensor, weights: Tensor) -> None:
    """Only where that does not wait for a device. Elsewhere a bad value gives NaN."""
    if not linalg.can_sync(rows):
        return
    if not rows.isfinite().all():
        raise ValueError("A differentiable fit needs finite rows; give the others a weight of 0.")
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("sample_weight counts repeats, so it must be finite and not negative.")


def _allowed(labels: Tensor | None, x: Tensor, count: int) -> Tensor | None:
    if labels is None:
        return None
    known = _per_row("labels", torch.as_tensor(labels), x)[:, None]
    if known.is_floating_point() or (
        linalg.can_sync(known) and ((known < -1) | (known >= count)).any()
    ):
        raise ValueError(f"labels must be integers from 0 to {count - 1}, or -1 where unknown.")
    return (known < 0) | (known == torch.arange(count, device=x.device)[:, None])


def _prior(
    user_prior: Family | None, covariance: str, rows: Tensor, weights: Tensor, batch: torch.Size
) -> Family:
    """The prior as (S, 1)."""
    if checked_prior(user_prior) is None or user_prior is None:
        means, variances = differentiable.column_moments(rows, weights)
        columns = ColumnStatistics.unchecked(
            centre=means, variance=variances, rounding=FLOOR * variances
        )
        return default_prior(columns, checked_covariance(covariance))
    prior = user_prior.for_columns(None, rows.shape[-1])
    own_batch = prior.mean.shape[:-1]
    if own_batch not in (torch.Size(), batch):
        raise ValueError(
            f"The prior has batch shape {tuple(own_batch)}; give one prior for all the data sets, "
            f"or one for each, {tuple(batch)}."
        )

    def per_member(value: Tensor) -> Tensor:
        event = value.shape[len(own_batch) :]
        return value.to(rows.device).expand(batch + event).reshape(len(rows), 1, *event)

    return prior.map(per_member)


def _uniforms(seed: int | None, count: int) -> list[list[float]]:
    """Numbers (K, tries) in (0, 1) from Knuth's congruential generator, in plain Python."""
    state = (0 if seed is None else checks.whole("seed", seed, 0)) + 2**32
    uniforms = []
    for _ in range(count):
        row = []
        for _ in range(differentiable.SEED_TRIES):
            state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
            row.append((state // 2**32 + 0.5) / 2**32)
        uniforms.append(row)
    return uniforms
