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
from torchbayes.distributions.student import MultivariateStudentT, draw_spread, standardised

HALVES = (torch.float16, torch.bfloat16)


class Parts(NamedTuple):
    """A mixture's ``logits`` (..., K), ``loc`` (..., K, D), ``scale_tril`` and any ``df``."""

    logits: Tensor
    loc: Tensor
    scale_tril: Tensor
    df: Tensor | None

    def to(self, dtype: torch.dtype) -> Parts:
        df = None if self.df is None else self.df.to(dtype)
        return Parts(self.logits.to(dtype), self.loc.to(dtype), self.scale_tril.to(dtype), df)

    def components(self) -> Distribution:
        if self.df is None:
            return MultivariateNormal(self.loc, scale_tril=self.scale_tril)
        return MultivariateStudentT(self.df, self.loc, self.scale_tril)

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

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws with unbiased first derivatives in the components and in the weights.

        The weights' come from the rare draws between components. They have a large variance where
        components lie more than about five deviations apart, and are then nearly always 0.
        """
        shape = torch.Size(sample_shape)
        logits, loc, scale_tril, df = self._parts()
        if df is not None:  # given a spread for each component, the mixture is one of normals
            scale_tril = scale_tril * draw_spread(df, shape)[..., None, None]
        chosen = self.mixture_distribution.expand(self.batch_shape).sample(shape)[..., None, None]
        own_loc = loc.expand(*chosen.shape[:-2], -1, -1).take_along_dim(chosen, -2)[..., 0, :]
        roots = scale_tril.expand(*chosen.shape[:-2], -1, -1, -1)
        own_root = roots.take_along_dim(chosen[..., None], -3)[..., 0, :, :]
        x = own_loc + (own_root @ torch.randn_like(own_loc)[..., None])[..., 0]
        if logits.requires_grad and torch.is_grad_enabled():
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
        logits, loc, root, df = parts.to(torch.float64).selected(known + others)
        split = len(known)
        marginal = Parts(logits, loc[..., :split], root[..., :split, :split], df)
        z = standardised(marginal.scale_tril, values.unsqueeze(-2) - marginal.loc)
        logits = logits + marginal.components().log_prob(values.unsqueeze(-2))
        loc = loc[..., split:] + torch.einsum("...ij,...j->...i", root[..., split:, :split], z)
        root = root[..., split:, split:]
        if df is not None:
            root = root * ((df + z.square().sum(-1)) / (df + split)).sqrt()[..., None, None]
            df = df + split
        return Parts(logits.log_softmax(-1), loc, root, df).to(parts.loc.dtype).mixture()

    def _parts(self) -> Parts:
        logits, components = self.mixture_distribution.logits, self.component_distribution
        if isinstance(components, StudentT):
            scale = components.scale[..., None, None]
            return Parts(logits, components.loc[..., None], scale, components.df)
        if not isinstance(components, MultivariateNormal | MultivariateStudentT):
            raise TypeError(f"The components must be normal or Student-t, not {components}.")
        df = components.df if isinstance(components, MultivariateStudentT) else None
        return Parts(logits, components.loc, components.scale_tril, df)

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
