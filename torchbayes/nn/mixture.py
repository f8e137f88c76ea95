"""A mixture fit that gradients flow through."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbayes.core import checks, linalg, products
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs, ragged
from torchbayes.data.projection import WIDE
from torchbayes.families import Family, NormalLowRank, Statistics, Summary, defaults
from torchbayes.families.gaussian.normal_known_covariance import NormalKnownCovariance
from torchbayes.families.low_rank.family import RANK
from torchbayes.inference import priors
from torchbayes.inference.variational import differentiable, episodes, unrolled
from torchbayes.inference.variational.differentiable import MixtureProblem
from torchbayes.inference.variational.episodes import SHARED_WIDTH, Start
from torchbayes.nn import fixed_point
from torchbayes.nn.mixture_fit import MixtureFit
from torchbayes.partitions import DirichletProcess, FiniteDirichlet, PartitionPrior

#: The change in responsibilities at which a fit has converged, for float64 rows and for others.
DOUBLE_TOLERANCE = 1e-11
SINGLE_TOLERANCE = 1e-5
#: Sums over the rows change less than single rows do, so they are held to this share of that.
SUMS_TOLERANCE = 0.1
#: Wide rows can show a shared covariance once there are so many for each feature.
ROWS_FOR_LOW_RANK = 2
#: With so many rows for each feature, and at most so many features, they keep full covariances.
ROWS_FOR_FULL = 50
WIDEST_FULL = 100
#: In float32, padding is brought within so many deviations of the rows, or it would overflow and
#: cost the others their digits.
PADDING_REACH = 1e3
#: The families whose expected densities are normal.
NORMAL_FAMILIES = (*defaults.COVARIANCES.values(), NormalKnownCovariance)


class _Task(NamedTuple):
    """Rows (S, N, D) with ``weights`` and any ``known`` labels (S, N), and what to fit to them.

    ``prior`` (S, 1) is the user's. Without one, ``covariance`` names the default's form.
    """

    x: Tensor
    weights: Tensor
    known: Tensor | None
    start: Start
    prior: Family | None
    covariance: str
    rank: int | None
    partition: PartitionPrior
    may_be_padded: bool

    @property
    def is_wide(self) -> bool:
        if self.prior is not None:
            return self.prior.is_wide
        return self.covariance in (SHARED_WIDTH, "low_rank")

    @property
    def first_weights(self) -> Tensor:
        """Where every component has labelled wide rows, those alone start it.

        A first guess at the others would never be undone, as each pulls its component to itself.
        """
        if self.known is None or not self.is_wide:
            return self.weights
        slots = torch.arange(self.start.centres.shape[1], device=self.x.device)[:, None]
        has_rows = ((self.known[:, None] == slots) & (self.weights[:, None] > 0)).any(-1)
        return self.weights * ((self.known >= 0) | ~has_rows.all(-1, keepdim=True))


class _Solution(NamedTuple):
    prior: Family
    statistics: Summary
    responsibilities: Tensor
    entropy: Tensor
    temperature: Tensor | None
    converged: Tensor | None = None


def fit_mixture(
    x: UserRows,
    n_components: int,
    *,
    sample_weight: UserNumbers = None,
    labels: UserNumbers = None,
    prior: Family | None = None,
    covariance: str = "auto",
    rank: int | None = None,
    alpha: float | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> MixtureFit:
    """Fit a mixture by variational Bayes, differentiably in the rows, weights and prior.

    Args:
        x: complete rows (*batch, N, D). Each data set of the batch gets its own fit. Those of
            unequal length go in a list, and so do their weights and labels.
        n_components: K, or the truncation of a Dirichlet process.
        sample_weight: (*batch, N), how often each row counts; 0 marks padding.
        labels: (*batch, N), the component that a row must join, or -1 or -100 if unknown.
        prior: a conjugate prior. By default it expects clusters like those of the k-means start.
        covariance: "full", "low_rank", "diag", "tied" or "spherical", the family of the default
            prior. "auto" is "full" below 48 features. From there it is "low_rank" if there are two
            rows for each feature, and otherwise one spherical width for all the components.
        rank: the directions of its own that a low-rank component has. None chooses.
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
    lengths = [len(one) for one in x] if ragged.is_ragged(x) else None
    if lengths is not None:
        x, sample_weight, labels = _padded(x, sample_weight, labels)
    x = inputs.as_rows(x)
    count = checks.whole("n_components", n_components)
    steps = None if steps is None else checks.whole("steps", steps, 0)
    with torch.autocast(x.device.type, enabled=False):
        weights = _weights(sample_weight, x)
        rows = x.reshape(-1, *x.shape[-2:])
        if sample_weight is not None:  # padding may hold anything
            is_harmless = (rows.abs() < differentiable.FARTHEST) | (weights > 0)[..., None]
            rows = torch.where(is_harmless, rows, 0.0)
        _check_values(rows, weights)
        given = None if prior is None else _given_prior(prior, rows, x.shape[:-2])
        form = _form(covariance, rank, rows)
        _require_room(given, form, rank, rows, count, steps)
        known = _known(labels, x, count)
        isotropic = form in ("spherical", SHARED_WIDTH) if given is None else given.isotropic
        start = episodes.start(rows, weights, known, isotropic, _uniforms(seed, count))
        partition = (
            FiniteDirichlet(1.0)
            if alpha is None
            else DirichletProcess(checks.positive("alpha", alpha))
        )
        may_be_padded = sample_weight is not None
        task = _Task(rows, weights, known, start, given, form, rank, partition, may_be_padded)

        # The default prior is wide enough to outweigh float32's errors. Converging needs float64.
        is_rough = x.dtype != torch.float64 and prior is None and steps is not None
        is_normal = form != "low_rank" if given is None else type(given) in NORMAL_FAMILIES
        if steps and is_normal and linalg.is_plain_autograd():
            solution = _by_passes(task, steps, torch.float32 if is_rough else torch.float64)
        else:  # autograd's products would follow the program's setting for TF32
            is_rough = is_rough and _has_float32_products(x)
            solution = _by_tensors(task, steps, torch.float32 if is_rough else torch.float64)
        fit = _result(solution, partition, count if alpha is None else alpha, x)
    if lengths is None:
        return fit
    each = [padded[:length] for padded, length in zip(fit.responsibilities, lengths, strict=True)]
    return dataclasses.replace(fit, responsibilities=cast(Tensor, each))  # a list in, a list out


def _padded(
    x: Sequence[Tensor], sample_weight: UserNumbers, labels: UserNumbers
) -> tuple[Tensor, Tensor, Tensor | None]:
    """A list of data sets as one batch. Gradients pass to the rows and weights of each."""
    rows, is_row = ragged.as_batch(x, None)

    def each(name: str, listed: UserNumbers, fill: float) -> Tensor:
        values = [torch.as_tensor(one, device=rows.device) for one in listed]
        if [one.shape for one in values] != [(len(one),) for one in x]:
            raise ValueError(f"For a list of data sets, {name} must list one value for each row.")
        return ragged.pad(values, fill)

    weights = is_row if sample_weight is None else each("sample_weight", sample_weight, 0)
    return rows, weights, None if labels is None else each("labels", labels, -1)


def _by_passes(task: _Task, steps: int, precision: torch.dtype) -> _Solution:
    # A copy is kept for the backward pass, so that the caller may go on to change the rows.
    if precision == torch.float32:
        x, units = _scaled(task)
    else:
        x, units = task.x.to(precision, copy=True), None
    start = task.start if units is None else task.start._replace(centres=task.start.centres / units)
    diagonal = (
        task.covariance not in ("full", "tied") if task.prior is None else task.prior.diagonal
    )

    def summed(weights: Tensor) -> Statistics:
        return unrolled.hard_statistics(x, weights, start, diagonal)

    first = summed(task.weights)
    prior, temperature = _prior_and_temperature(task, x, first, units)
    pinned = None if task.known is None else (task.known, summed(task.weights * (task.known >= 0)))
    statistics = summed(task.first_weights) if task.is_wide and pinned else first
    statistics, responsibilities, entropy = unrolled.run(
        x, task.weights, prior, task.partition, statistics, pinned, temperature, steps
    )
    if units is not None:
        first, statistics = _in_units(first, units), _in_units(statistics, units)
        prior = episodes.default_prior(first, task.covariance)
    return _Solution(prior, statistics, responsibilities, entropy, temperature)


def _by_tensors(task: _Task, steps: int | None, precision: torch.dtype) -> _Solution:
    x, weights = task.x.double(), task.weights
    slots = torch.arange(task.start.centres.shape[1], device=x.device)[:, None]
    responsibilities = (task.start.labels[:, None] == slots).to(x.dtype)
    first = Statistics.of(x, responsibilities * weights[:, None], diagonal=True)
    prior, temperature = _prior_and_temperature(task, x, first)
    known = None if task.known is None else task.known[:, None]
    is_allowed = None if known is None else (known < 0) | (known == slots)
    problem = differentiable.pose(
        x, weights, prior, task.partition, is_allowed, precision, temperature
    )

    if steps != 0 and task.is_wide:
        responsibilities = responsibilities * (task.first_weights > 0)[:, None]
    converged = None
    if steps is None:
        tolerance = DOUBLE_TOLERANCE if task.x.dtype == torch.float64 else SINGLE_TOLERANCE
        responsibilities, converged = _converge(problem, responsibilities, tolerance)
    for _ in range(steps or 0):
        responsibilities = differentiable.step(problem, responsibilities)
    statistics = differentiable.summarise(problem, responsibilities)
    entropy = differentiable.entropy(problem, responsibilities)
    return _Solution(prior, statistics, responsibilities, entropy, temperature, converged)


def _scaled(task: _Task) -> tuple[Tensor, Tensor]:
    """Float32 rows that cannot overflow, and their units: powers of 2 (S, 1, D) near the spread."""
    weights = task.weights.detach()
    means, variances = differentiable.column_moments(task.x.detach().double(), weights)
    if task.covariance in ("spherical", SHARED_WIDTH):
        variances = variances.mean(-1, keepdim=True).expand_as(variances)
    units = (variances.log2() / 2).round().exp2()[:, None]
    x = task.x.float() / units.float()
    if not task.may_be_padded:
        return x, units

    centre = means[:, None] / units
    near = x.detach().clamp((centre - PADDING_REACH).float(), (centre + PADDING_REACH).float())
    is_far_padding = (weights == 0)[..., None] & (near != x)
    return torch.where(is_far_padding, near, x), units


def _in_units(statistics: Statistics, units: Tensor) -> Statistics:
    squares = units.square() if statistics.diagonal else linalg.outer(units)
    return Statistics(statistics.count, statistics.mean * units, statistics.scatter * squares)


def _prior_and_temperature(
    task: _Task, x: Tensor, first: Statistics, units: Tensor | None = None
) -> tuple[Family, Tensor | None]:
    """From the ``first`` statistics of the rows ``x``, which may be in ``units``."""
    if not task.is_wide:
        return task.prior or episodes.default_prior(first, task.covariance, units), None
    residuals = x - first.mean.to(x.dtype).gather(1, task.start.labels[..., None].expand_as(x))
    if task.prior is None and task.covariance == "low_rank":
        prior = episodes.low_rank_prior(first, residuals, task.weights, task.rank)
    else:
        prior = task.prior or episodes.default_prior(first, task.covariance, units)
    if isinstance(prior, NormalLowRank):
        residuals = residuals @ prior.whiten[:, 0].mT
    return prior, episodes.temperature(residuals, task.weights, task.start.centres.shape[1])


def _form(covariance: str, rank: int | None, rows: Tensor) -> str:
    _, size, dim = rows.shape
    priors.checked_variational_covariance(covariance, priors.checked_rank(rank))
    if covariance == "auto" and rank is None and dim >= WIDE and size < ROWS_FOR_LOW_RANK * dim:
        return SHARED_WIDTH
    if covariance == "auto" and rank is None and dim <= WIDEST_FULL and size >= ROWS_FOR_FULL * dim:
        return "full"
    return priors.resolve_covariance(covariance, rank, dim)


def _require_room(
    prior: Family | None, form: str, rank: int | None, rows: Tensor, count: int, steps: int | None
) -> None:
    if torch.compiler.is_compiling():
        return
    sets, size, dim = rows.shape
    if form == "low_rank" if prior is None else prior.is_wide:
        cells = count * dim * (size + (rank or RANK)) + dim * dim
    else:
        is_diagonal = form not in ("full", "tied") if prior is None else prior.diagonal
        cells = count * (dim if is_diagonal else dim * dim) + count * size // 4
    kept_steps = (steps or 1) if rows.requires_grad and torch.is_grad_enabled() else 0
    size_in_bytes = 8 * sets * cells * (priors.WORKING_COPIES // 2 + 4 * kept_steps)
    way_out = 'Use fewer data sets, components or steps, or covariance="diag".'
    checks.require_memory(size_in_bytes, f"A fit to {dim:,} features", way_out, rows.device)


def _has_float32_products(x: Tensor) -> bool:
    """The setting cannot be read while compiling, but it hardly ever affects a CPU."""
    if torch.compiler.is_compiling():
        return x.device.type == "cpu"
    return products.are_exact()


def _converge(problem: MixtureProblem, start: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    if torch.compiler.is_compiling() or linalg.is_transformed():
        raise ValueError("Under torch.compile and torch.func, give fit_mixture a number of steps.")
    detached = problem._replace(
        x=problem.x.detach(),
        weights=problem.weights.detach(),
        prior=problem.prior.map(Tensor.detach),
        moments=None if problem.moments is None else problem.moments.detach(),
        temperature=None if problem.temperature is None else problem.temperature.detach(),
    )
    advance: Callable[[MixtureProblem, Tensor], Tensor] = differentiable.step
    guard = None
    if problem.moments is not None:
        advance, start = differentiable.step_of_sums, differentiable.sums_of(detached, start)
        guard = functools.partial(differentiable.where_possible, detached)
    tolerance *= 1 if guard is None else SUMS_TOLERANCE
    step, detached_step = (functools.partial(advance, one) for one in (problem, detached))
    with torch.inference_mode():  # it spares every operation a fifth of its overhead
        found = fixed_point.iterate(detached_step, start, tolerance, "The fit", guard)
    point, is_settled = (value.clone() for value in found)
    if any(value.requires_grad for value in (problem.x, problem.weights, *problem.prior.tensors())):
        point = fixed_point.with_implicit_gradient(step, detached_step, point, tolerance)
    if guard is None:
        return point, is_settled
    statistics = differentiable.statistics_of(problem, point)
    return differentiable.responsibilities_under(problem, statistics), is_settled


def _result(
    solution: _Solution, partition: PartitionPrior, prior_rows: float, x: Tensor
) -> MixtureFit:
    """The fit, whose weights count ``prior_rows`` further rows spread over the components."""
    statistics = solution.statistics
    prior = solution.prior.estimated(statistics)
    posterior = prior.posterior(statistics)
    counts = statistics.count + prior_rows / statistics.count.shape[-1]
    evidence = prior.log_marginal(statistics).sum(-1) + partition.elbo_term(statistics.count)
    converged = solution.converged
    temperature = solution.temperature

    def shaped(value: Tensor) -> Tensor:
        precision = torch.promote_types(x.dtype, torch.float32)
        return value.reshape(x.shape[:-2] + value.shape[1:]).to(precision)

    return MixtureFit(
        weights=shaped(counts / counts.sum(-1, keepdim=True)),
        means=shaped(posterior.mean),
        responsibilities=shaped(solution.responsibilities.mT),
        elbo=shaped(evidence + solution.entropy),
        posterior=posterior,
        temperature=shaped(torch.ones_like(evidence) if temperature is None else temperature[:, 0]),
        converged=(torch.zeros_like(evidence).bool() if converged is None else converged).reshape(
            x.shape[:-2]
        ),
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


def _known(labels: Tensor | None, x: Tensor, count: int) -> Tensor | None:
    if labels is None:
        return None
    known = _per_row("labels", torch.as_tensor(labels), x)
    known = known.masked_fill(known == -100, -1) if known.dtype.is_signed else known
    if known.is_floating_point() or (
        linalg.can_sync(known) and ((known < -1) | (known >= count)).any()
    ):
        raise ValueError(f"labels must be integers from 0 to {count - 1}, or -1 where unknown.")
    return known.long()


def _given_prior(user_prior: Family, rows: Tensor, batch: torch.Size) -> Family:
    """The prior as (S, 1)."""
    if not isinstance(user_prior, Family):
        priors.checked_prior(user_prior)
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
        for _ in range(episodes.SEED_TRIES):
            state = (state * 6364136223846793005 + 1442695040888963407) % 2**64
            row.append((state // 2**32 + 0.5) / 2**32)
        uniforms.append(row)
    return uniforms
