"""A prior and a likelihood that the user has written with ``torch.distributions``."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Generator, Tensor, distributions
from torch.distributions import Distribution

from torchbayes.core import laws
from torchbayes.core.records import Record
from torchbayes.families.components import Components

Likelihood = Callable[..., Distribution]


class Parameters(Record):
    """The likelihood's arguments by name, each (..., K, *its own shape)."""


@contextlib.contextmanager
def _unvalidated() -> Iterator[None]:
    """A proposal may leave a parameter's range; it is then to be rejected, and not to raise."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextlib.contextmanager
def seeded(generator: Generator | None) -> Iterator[None]:
    """Distributions draw from the global generator, so that is borrowed and given back."""
    device = torch.device("cpu") if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index or 0].manual_seed(seed)
        yield


def log_likelihood(likelihood: Likelihood, parameters: Parameters, x: Tensor) -> Tensor:
    """(S, K, N) of rows (S or 1, N, D) under parameters (S, K), in one mapped call."""

    def one(arguments: dict[str, Tensor], rows: Tensor) -> Tensor:
        law = likelihood(**arguments)
        values = law.log_prob(rows if law.batch_shape + law.event_shape else rows[:, 0])
        return values.sum(-1) if law.batch_shape else values

    fields = vars(parameters)
    shape = next(iter(fields.values())).shape[:2]
    flat = {name: value.flatten(0, 1) for name, value in fields.items()}
    rows = x[0] if len(x) == 1 else x.repeat_interleave(shape[1], 0)
    with _unvalidated():
        values = torch.vmap(one, (0, None if len(x) == 1 else 0))(flat, rows)
    return values.double().unflatten(0, shape)


class Program:
    """The ``prior`` and ``likelihood`` over a flat vector (..., P) of unconstrained parameters."""

    def __init__(self, prior: Mapping[str, Distribution], likelihood: Likelihood) -> None:
        self.prior = dict(prior)
        self.likelihood = likelihood
        self.maps, self.shapes = {}, {}
        for name, law in prior.items():
            try:
                self.maps[name] = distributions.biject_to(law.support)
            except NotImplementedError:
                raise ValueError(
                    f"The prior of {name!r} must be continuous, as parameters move by gradients."
                ) from None
            self.shapes[name] = torch.Size(
                self.maps[name].inverse_shape(law.batch_shape + law.event_shape)
            )

    def draw(self, shape: tuple[int, ...], generator: Generator) -> Tensor:
        """Draws (*shape, P) from the prior."""
        with seeded(generator):
            drawn = [
                self.maps[name].inv(law.sample(shape).double()) for name, law in self.prior.items()
            ]
        flat = torch.cat([value.reshape(*shape, -1) for value in drawn], -1)
        return flat.nan_to_num(0.0, 40.0, -40.0).to(generator.device)  # a draw may underflow

    def parameters(self, theta: Tensor) -> Parameters:
        values = {
            name: self.maps[name](free.to(laws.device_of(self.prior[name]))).to(theta.device)
            for name, free in self._split(theta)
        }
        return Parameters.unchecked(**values)

    def log_prior(self, theta: Tensor) -> Tensor:
        """The log density (...) of unconstrained parameters (..., P)."""
        terms = []
        for name, free in self._split(theta):
            # The prior's own tensors stay where the user made them.
            law = self.prior[name]
            free = free.to(laws.device_of(self.prior[name]))
            value = self.maps[name](free)
            inside = law.support.check(value).reshape(*theta.shape[:-1], -1).all(-1)  # type: ignore[union-attr]
            safe = torch.where(
                inside.view(inside.shape + (1,) * (free.ndim - inside.ndim)), free, 0.0
            )
            value = self.maps[name](safe)
            for term in law.log_prob(value), self.maps[name].log_abs_det_jacobian(safe, value):
                terms.append(
                    term.reshape(*inside.shape, -1).sum(-1).masked_fill(~inside, -torch.inf)
                )
        return torch.stack([term.to(theta.device) for term in terms]).sum(0)

    def log_likelihood(self, theta: Tensor, x: Tensor) -> Tensor:
        return log_likelihood(self.likelihood, self.parameters(theta), x)

    def check(self, x: Tensor, generator: Generator) -> None:
        """Raise unless the likelihood suits the prior and the rows (B, N, D)."""
        theta = self.draw((len(x), 8), generator)
        try:
            law = self.likelihood(**vars(self.parameters(theta)[0, 0]))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"The likelihood failed on a draw of the prior ({error}). It must take "
                f"{', '.join(self.prior)} by name, at any value that the prior allows."
            ) from error
        if not isinstance(law, Distribution):
            raise TypeError(f"The likelihood must return a torch distribution, not {law!r}.")
        shape = tuple(law.batch_shape + law.event_shape)
        dim = x.shape[-1]
        if shape != (dim,) and (shape, dim) != ((), 1):
            raise ValueError(
                f"The likelihood describes values of shape {shape}, but a row has {dim} "
                "feature(s); "
                f"make it a distribution over shape ({dim},)."
            )
        try:
            rows = x[0] if shape else x[0, :, 0]
            # torch.compile switches every distribution's own check off, for the whole process.
            if not law._validate_args and "_validate_args" not in vars(law):
                law._validate_sample(rows)
            densities = law.log_prob(rows)
            if densities.shape != (x.shape[1], *law.batch_shape):
                raise ValueError(f"its log_prob has shape {tuple(densities.shape)}")
            values = self.log_likelihood(theta, x)
        except (ValueError, RuntimeError) as error:
            raise ValueError(
                f"The likelihood cannot score the rows ({str(error)[:300]}). Check their "
                "range, and "
                "write it in tensor operations, without .item() or branches on values."
            ) from error
        if values.isnan().any():
            row = int(values.isnan().nonzero()[0, -1])
            raise ValueError(
                f"The likelihood gives NaN for row {row}; check its formula and that row."
            )

    def _split(self, theta: Tensor) -> Iterator[tuple[str, Tensor]]:
        parts = theta.split([shape.numel() for shape in self.shapes.values()], -1)
        for (name, shape), part in zip(self.shapes.items(), parts, strict=True):
            yield name, part.reshape(theta.shape[:-1] + shape)


class UserLikelihood(Components):
    """The ``likelihood`` at ``parameters`` (S, K), over rows of ``dim`` features; never saved."""

    likelihood: Likelihood
    parameters: Parameters
    dim: int

    def log_prob(self, x: Tensor) -> Tensor:
        values = log_likelihood(self.likelihood, self.parameters, x)
        return values.nan_to_num(-torch.inf, neginf=-torch.inf)

    def marginal_log_prob(self, x: Tensor) -> Tensor:
        """An empty row has density 1; single cells cannot be integrated out."""
        empty = x.isnan().all(-1, keepdim=True)
        stand_in = x.take_along_dim(empty.int().argmin(-2, keepdim=True), -2)
        filled = torch.where(empty, stand_in, x)
        if filled.isnan().any():
            return super().marginal_log_prob(x)
        return self.log_prob(filled).masked_fill(empty.mT, 0)

    def sample(self, generator: Generator | None) -> Tensor:
        fields = vars(self.parameters)
        shape = next(iter(fields.values())).shape[:2]
        flat = self.parameters.map(lambda value: value.flatten(0, 1))
        marks = torch.cat([value.reshape(shape.numel(), -1) for value in vars(flat).values()], 1)
        which = marks.unique(dim=0, return_inverse=True)[1]
        rows = marks.new_empty(len(marks), self.dim)
        with seeded(generator):
            for places in which.argsort(stable=True).split(which.bincount().tolist()):
                law = self.likelihood(**vars(flat[places[0]]))
                rows[places] = law.sample((len(places),)).reshape(len(places), -1).double()
        return rows.unflatten(0, shape)
