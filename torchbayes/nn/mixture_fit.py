"""What a differentiable fit of a mixture gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor
from torch.utils import _pytree

from torchbayes.backend.ops import rescoring
from torchbayes.compat import pickles
from torchbayes.core import checks
from torchbayes.core.aliases import UserObject
from torchbayes.data import inputs, ragged
from torchbayes.distributions.mixture import EllipticalMixture, mixture_of
from torchbayes.families import Family


@dataclass(frozen=True)
class MixtureFit:
    """What :func:`fit_mixture` returns. Every tensor is differentiable.

    New rows ``q`` are (*batch, M, D), or have any leading shape that broadcasts with the batch. A
    list of rows of unequal length gives a list.

    Attributes:
        weights: (*batch, K), summing to 1.
        means: (*batch, K, D).
        responsibilities: (*batch, N, K), each row's probability of each component. For a list of
            data sets it is a list.
        elbo: (*batch,), the lower bound on the log evidence.
        posterior: the posterior of each component's parameters, with the batch flattened.
        temperature: (*batch,), by which scores are divided to give probabilities. It is 1,
            except for wide rows, whose features are not as independent as a density takes them.
        converged: (*batch,), whether the fit settled. With a number of steps that is not looked
            into, and it is False.
    """

    weights: Tensor
    means: Tensor
    responsibilities: Tensor
    elbo: Tensor
    posterior: Family
    temperature: Tensor
    converged: Tensor

    def __setstate__(self, attributes: dict[str, UserObject]) -> None:
        pickles.upgrade_mixture_fit(attributes)
        vars(self).update(attributes)

    @property
    def covariances(self) -> Tensor:
        """(*batch, K, D, D). For wide rows they are far larger than the rest of the fit."""
        shape = *self.means.shape, self.means.shape[-1]
        if not torch.compiler.is_compiling():
            size = 8 * self.means.numel() * shape[-1]
            checks.require_memory(size, "The covariance matrices", "Use means and weights alone.")
        with torch.autocast(self.means.device.type, enabled=False):
            return self.posterior.moments()[1].reshape(shape).to(self.means.dtype)

    def log_prob(self, q: Tensor) -> Tensor:
        """The predictive log density (*batch, M) of new rows."""
        return self._answer(q, lambda rows: self._scores(rows).logsumexp(-1))

    def predict_proba(self, q: Tensor) -> Tensor:
        """Each component's probability (*batch, M, K) for new rows."""
        return self._answer(q, lambda rows: self._logits(rows).softmax(-1))

    def predict_log_proba(self, q: Tensor) -> Tensor:
        """The log of those probabilities, which does not underflow. Use it for a cross-entropy."""
        return self._answer(q, lambda rows: self._logits(rows).log_softmax(-1))

    def to_distribution(self, dtype: torch.dtype | None = None) -> EllipticalMixture:
        """The mixture of normals with these ``weights``, ``means`` and ``covariances``."""
        return mixture_of(self.weights, self.means, self.covariances, None, dtype)

    def _answer(self, q: Tensor, answer: Callable[[Tensor], Tensor]) -> Tensor:
        if ragged.is_ragged(q):
            each = ragged.answer_each(
                list(q), inputs.as_rows, lambda rows: self._answer(rows, answer)
            )
            return cast(Tensor, each)
        return answer(q).to(self.elbo.dtype)

    def _logits(self, q: Tensor) -> Tensor:
        return self._scores(q) / self.temperature[..., None, None]

    def _scores(self, q: Tensor) -> Tensor:
        """Each component's log weight plus log density (..., *batch, M, K)."""
        *batch, count, dim = self.means.shape
        q = inputs.as_tensor(q, "q")
        if q.ndim < 2 or q.shape[-1] != dim:
            raise ValueError(f"The fit takes rows (*batch, M, {dim}), not {tuple(q.shape)}.")
        size = q.shape[-2]
        samples = q.shape[: max(q.ndim - 2 - len(batch), 0)]
        with torch.autocast(q.device.type, enabled=False):
            # Any further leading dimensions become more rows of each data set.
            rows = q.double().expand(*samples, *batch, size, dim)
            rows = rows.reshape(samples.numel(), self.elbo.numel(), size, dim).transpose(0, 1)
            components = self.posterior.predictive()
            log_weights = self.weights.double().log().reshape(-1, count)
            scores = rescoring.all_scores(rows.flatten(1, 2), components, log_weights, False).mT
            scores = scores.unflatten(1, (samples.numel(), size)).transpose(0, 1)
            return scores.reshape(*samples, *batch, size, count)


_Names = tuple[str, ...]
#: The names of the fit's tensors, the kind of its posterior, the names of that one's tensors, its
#: plain values, and the batch's rank.
_Outline = tuple[_Names, type[Family], _Names, tuple[tuple[str, object], ...], int]


def _flatten(fit: MixtureFit) -> tuple[list[object], _Outline]:
    """For ``torch.func``, so that a fit can come out of ``vmap``."""
    fields = vars(fit.posterior)
    tensors = {
        name: value
        for name, value in fields.items()
        if type(value) is type(fit.elbo) or isinstance(value, Tensor)
    }
    plain = tuple((name, value) for name, value in fields.items() if name not in tensors)
    own = {name: value for name, value in vars(fit).items() if name != "posterior"}
    batch_ndim = getattr(fit.elbo, "ndim", 0)
    outline = tuple(own), type(fit.posterior), tuple(tensors), plain, batch_ndim
    return [*own.values(), *tensors.values()], outline


def _unflatten(leaves: Iterable[UserObject], outline: _Outline) -> MixtureFit:
    """Any dimensions that ``vmap`` has added join the posterior's flattened batch."""
    own_names, kind, names, plain, batch_ndim = outline
    values = list(leaves)
    fields = dict(zip(own_names, values, strict=False))
    tensors = dict(zip(names, values[len(fields) :], strict=True))
    if isinstance(fields["elbo"], Tensor):  # vmap also sends its numbers of dimensions through
        added = fields["elbo"].ndim - batch_ndim
        tensors = {name: value.flatten(0, added) for name, value in tensors.items()}
    return MixtureFit(**fields, posterior=kind.unchecked(**tensors, **dict(plain)))


_pytree.register_pytree_node(MixtureFit, _flatten, _unflatten)
