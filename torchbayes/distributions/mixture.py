"""Mixtures of normal or Student-t components, with marginals, conditionals and gradients."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    MixtureSameFamily,
    MultivariateNormal,
    StudentT,
)

from torchbayes.core import linalg
from torchbayes.core.special import LOG_2PI
from torchbayes.distributions.student import MultivariateStudentT, draw_spread, standardised, times

HALVES = (torch.float16, torch.bfloat16)
#: Cells of the draws from several components that are held at once.
DRAWN_CELLS = 2**23


class Parts(NamedTuple):
    """A mixture's ``logits`` (..., K), ``loc`` (..., K, D), ``scale_tril`` and any ``df``.

    Members of a batch may share a ``scale_tril``, which a Student-t's ``stretch`` (..., K) scales.
    """

    logits: Tensor
    loc: Tensor
    scale_tril: Tensor
    df: Tensor | None
    stretch: Tensor | None = None

    def to(self, dtype: torch.dtype) -> Parts:
        return Parts._make(None if value is None else value.to(dtype) for value in self)

    def components(self) -> Distribution:
        if self.df is None:
            # Its check of the arguments would copy the factor for each member of the batch.
            normal = MultivariateNormal(self.loc, scale_tril=self.scale_tril, validate_args=False)
            normal._validate_args = Distribution._validate_args
            return normal
        student = MultivariateStudentT(self.df, self.loc, self.scale_tril)
        student._stretch = student._stretch if self.stretch is None else self.stretch
        return student

    def mixture(self) -> EllipticalMixture:
        components = self.components()
        logits = self.logits.expand(components.batch_shape)
        return EllipticalMixture(Categorical(logits=logits), components)

    def selected(self, dims: list[int]) -> Parts:
        """The marginal of these features, in this order."""
        rows = self.scale_tril[..., dims, :]
        return self._replace(loc=self.loc[..., dims], scale_tril=linalg.cholesky(rows @ rows.mT))


class EllipticalMixture(MixtureSameFamily):
    """A ``MixtureSameFamily`` of ``MultivariateNormal`` or Student-t components.

    It is what ``to_distribution`` gives. It is built as its base class is.

    Examples:
        >>> import torch, torchbayes as tb
        >>> _ = torch.manual_seed(0)
        >>> x = torch.cat([torch.randn(200, 2), torch.randn(200, 2) + 10])
        >>> joint = tb.SVDPMixture(seed=0).fit(x).to_distribution()
        >>> joint.condition([0], torch.tensor([[0.0], [10.0]])).mean.round().abs().tolist()
        [[0.0], [10.0]]
    """

    has_rsample = True

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> EllipticalMixture:
        """The same mixture with a larger batch shape."""
        width = self.component_distribution.batch_shape[-1]
        return EllipticalMixture(
            self.mixture_distribution.expand(torch.Size(batch_shape)),
            self.component_distribution.expand(torch.Size([*batch_shape, width])),
        )

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density. In 16 bits it is worked out in float32."""
        dtype = self.mixture_distribution.logits.dtype
        if dtype not in HALVES:
            return super().log_prob(x)
        rows = x.float() if self.event_shape else x.float()[..., None]
        return self._parts().to(torch.float32).mixture().log_prob(rows).to(dtype)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws with unbiased first derivatives in the components and in the weights.

        The weights' come from the rare draws between components. They have a large variance where
        components lie more than about five deviations apart, and are then nearly always 0.
        """
        shape = torch.Size(sample_shape)
        logits, loc, scale_tril, df, stretch = self._parts()
        chosen = self.mixture_distribution.expand(self.batch_shape).sample(shape)[..., None]
        noise = loc.new_empty(*chosen.shape, loc.shape[-1]).normal_()
        # Given a spread for each component, a mixture of Student-t's is one of normals.
        spread = loc.new_ones(loc.shape[-2]) if df is None else draw_spread(df, shape)
        spread = spread if stretch is None else spread * stretch
        x = _chosen_draws(loc, scale_tril, spread, noise, chosen)
        if logits.requires_grad and torch.is_grad_enabled():
            scale_tril = scale_tril * spread[..., None, None]
            fixed = (value.detach().double() for value in (x, logits, loc, scale_tril))
            velocities = weight_velocities(*fixed).to(x.dtype)
            finite = logits.masked_fill(logits.isinf(), 0)
            x = x + (velocities * (finite - finite.detach()).unsqueeze(-2)).sum(-1)
        return x if self.event_shape else x[..., 0]

    def marginal(self, dims: Sequence[int]) -> EllipticalMixture:
        """The mixture over the features ``dims``, in that order."""
        parts = self._parts()
        return parts.to(torch.float64).selected(self._checked(dims)).to(parts.loc.dtype).mixture()

    def condition(self, dims: Sequence[int], values: Tensor) -> EllipticalMixture:
        """The mixture over the other features, where those in ``dims`` have these ``values``.

        Args:
            dims: the features that are known.
            values: (..., len(dims)). Their leading shape, broadcast with this mixture's batch
                shape, is the result's batch shape.
        """
        parts = self._parts()
        known = self._checked(dims)
        others = [dim for dim in range(parts.loc.shape[-1]) if dim not in known]
        values = torch.as_tensor(values, dtype=torch.float64, device=parts.loc.device)
        if not others or values.shape[-1:] != (len(known),):
            raise ValueError(
                f"Give values of shape (..., {len(known)}) for dims={known}, and leave at least "
                f"one feature unknown. They have shape {tuple(values.shape)}."
            )
        # With the known features first, the Cholesky factor holds the regression on them.
        logits, loc, root, df, stretch = parts.to(torch.float64).selected(known + others)
        split = len(known)
        marginal = Parts(logits, loc[..., :split], root[..., :split, :split], df, stretch)
        z = standardised(marginal.scale_tril, values.unsqueeze(-2) - marginal.loc)
        logits = logits + marginal.components().log_prob(values.unsqueeze(-2))
        loc = loc[..., split:] + times(root[..., split:, :split], z)
        root = root[..., split:, split:]
        if df is not None:
            earlier = 1.0 if stretch is None else stretch.square()
            stretch = ((df * earlier + z.square().sum(-1)) / (df + split)).sqrt()
            df = df + split
        return Parts(logits.log_softmax(-1), loc, root, df, stretch).to(parts.loc.dtype).mixture()

    def _parts(self) -> Parts:
        logits, components = self.mixture_distribution.logits, self.component_distribution
        if isinstance(components, StudentT):
            scale = components.scale[..., None, None]
            return Parts(logits, components.loc[..., None], scale, components.df)
        if not isinstance(components, MultivariateNormal | MultivariateStudentT):
            raise TypeError(f"The components must be normal or Student-t, not {components}.")
        parts = Parts(logits, components.loc, components._unbroadcasted_scale_tril, None)
        if isinstance(components, MultivariateStudentT):
            return parts._replace(df=components.df, stretch=components._stretch)
        return parts

    def _checked(self, dims: Sequence[int]) -> list[int]:
        size = self.event_shape.numel()
        places = [operator.index(dim) for dim in ([dims] if isinstance(dims, int) else dims)]
        are_features = places and all(-size <= place < size for place in places)
        if not are_features or len({place % size for place in places}) < len(places):
            raise ValueError(f"dims must be different features from 0 to {size - 1}, not {dims}.")
        return [place % size for place in places]


def mixture_of(
    weights: Tensor, loc: Tensor, scales: Tensor, df: Tensor | None, dtype: torch.dtype | None
) -> EllipticalMixture:
    """A fit's distribution. Student-t components of one feature have scalar values."""
    if dtype is not None and not dtype.is_floating_point:
        raise ValueError(f"dtype must be a floating type such as torch.float32, not {dtype}.")
    root = linalg.cholesky(scales.double())
    parts = Parts(weights.double().log(), loc, root, df).to(dtype or loc.dtype)
    if parts.df is None or loc.shape[-1] > 1:
        return parts.mixture()
    components = StudentT(parts.df, parts.loc[..., 0], parts.scale_tril[..., 0, 0])
    return EllipticalMixture(Categorical(logits=parts.logits), components)


def _chosen_draws(
    loc: Tensor, scale_tril: Tensor, spread: Tensor, noise: Tensor, chosen: Tensor
) -> Tensor:
    """Draws (..., D) from ``noise`` (..., 1, D), by the components ``chosen`` (..., 1).

    Every component shapes all the noise, which takes far less room than a matrix for each draw.
    """
    width = loc.shape[-2]
    scale_tril = scale_tril.expand(*scale_tril.shape[:-3], width, -1, -1)
    x, length = torch.zeros_like(noise), max(DRAWN_CELLS // max(noise.numel(), 1), 1)
    for first in range(0, width, length):
        part = slice(first, first + length)
        shaped = times(scale_tril[..., part, :, :], noise)
        place = (chosen - first).clamp(0, shaped.shape[-2] - 1)[..., None]
        own_loc, own_spread = (
            value.expand(*shaped.shape[:-1], -1).take_along_dim(place, -2)
            for value in (loc[..., part, :], spread[..., part, None])
        )
        drawn = own_loc + own_spread * shaped.take_along_dim(place, -2)
        x = drawn.where(chosen[..., None] >= first, x)
    return x[..., 0, :]


def weight_velocities(x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
    """The derivatives (..., D, K) of draws ``x`` (..., D) in the ``logits`` (..., K)."""
    whiten = linalg.invert_lower(scale_tril)
    z = (whiten @ (x.unsqueeze(-2) - loc)[..., None])[..., 0]
    log_bells = -(z.square() + LOG_2PI) / 2
    log_densities = log_bells + linalg.diagonal(whiten).log()

    # Each component's share (..., K, D) at coordinate d, given the coordinates before it.
    before = torch.nn.functional.pad(log_densities.cumsum(-1)[..., :-1], (1, 0))
    shares = (logits[..., None] + before).softmax(-2)
    below = torch.special.ndtr(z)
    by_logit = shares * (below - (shares * below).sum(-2, keepdim=True))

    # Coordinate d moves its own function directly, and the later ones through the shares.
    directly = (shares * log_bells.exp())[..., None] * whiten
    scores = -z[..., None] * whiten
    through_shares = by_logit[..., None] * (scores.cumsum(-2) - scores)
    by_coordinate = (directly + through_shares).sum(-3)
    return -torch.linalg.solve_triangular(by_coordinate, by_logit.mT, upper=False)
