"""The genetic linkage model: the first example of Tanner and Wong (1987)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs
from torchbayes.data.prepared import Data, prepare
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.augmentation.curve import draw_near_curve
from torchbayes.models.bases.augmentation import Augmentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GeneticLinkage(Augmentation[Tensor, Tensor]):
    """Counts (*batch, 4) with probabilities (1/2 + t/4, (1-t)/4, (1-t)/4, t/4), and t uniform.

    The latent z ~ Binomial(y1, t / (t + 2)) is the part of the first count that belongs to t/4.
    ``trace["theta"]`` holds the draws of t.

    Args:
        method: "beta" draws t exactly. "dirichlet" is the approximate Dirichlet sampling process.
        epsilon: for "dirichlet", how near the curve a draw must lie.
        chains: m, the number of imputations.
        warmup: iterations that are thrown away.
        draws: draws kept from each chain.
        thin: iterations for each draw.
        seed: for a private generator; None follows ``torch.manual_seed``.

    Examples:
        >>> import torch, torchbayes as tb
        >>> model = tb.GeneticLinkage(seed=0).fit([125, 18, 20, 34])
        >>> round(model.trace["theta"].mean().item(), 2)
        0.62
    """

    def __init__(
        self,
        *,
        method: str = "beta",
        epsilon: float = 0.2,
        chains: int = 100,
        warmup: int = 50,
        draws: int = 200,
        thin: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.method = checks.choice("method", method, ("beta", "dirichlet"))
        self.epsilon = checks.positive("epsilon", epsilon)
        self._set_schedule(chains, warmup, draws, thin)

    @property
    def acceptance_rate(self) -> Tensor:
        """The share (*batch,) of proposals that were kept; 1 for the exact method."""
        return 1 / self.history["acceptance"].reciprocal().mean(0)

    def log_posterior(self, theta: UserNumbers) -> Tensor:
        """log of (1/m) sum_j Beta(theta | z_j + y4 + 1, y2 + y3 + 1): (n,) to (*batch, n)."""
        z = self._imputations()[..., None]
        first = z[..., 0, :] + z[..., 3, :] + 1
        second = z[..., 1, :] + z[..., 2, :] + 1
        constant = (first + second).lgamma() - first.lgamma() - second.lgamma()
        parts = [
            (constant + torch.xlogy(first - 1, t) + torch.xlogy(second - 1, 1 - t))
            .logsumexp(0)
            .masked_fill((t < 0) | (t > 1), -torch.inf)
            for t in inputs.as_tensor(theta, "theta")
            .to(z)
            .reshape(-1)
            .split(max(2**22 // first.numel(), 1))
        ]
        return torch.cat(parts, -1) - math.log(len(z))

    def plot(self, x: UserRows = None) -> Figure:
        """A matplotlib figure of the chains and the posterior."""
        return self._figure(x)

    def _observed(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None
    ) -> Data:
        if sample_weight is not None:
            raise ValueError("GeneticLinkage takes no sample_weight; multiply the counts instead.")
        counts = inputs.as_tensor(x, "counts").double()
        if (
            counts.shape[-1:] != (4,)
            or not (counts.isfinite() & (counts >= 0) & (counts == counts.round())).all()
        ):
            raise ValueError(
                "counts must have shape (*batch, 4) and hold whole numbers that are not negative."
            )
        return prepare(counts.unsqueeze(-2), None, device)

    def _counts(self, data: Data) -> Tensor:
        return data.shaped(data.rows.whole()[0][:, 0]).expand(self.chains, *data.batch, 4)

    def _first(self, data: Data, generator: Generator) -> Tensor:
        return draws.uniform(self._counts(data)[..., 0], generator)

    def _impute(self, theta: Tensor, data: Data, generator: Generator) -> Tensor:
        """The complete counts (z, y2, y3, y4)."""
        counts = self._counts(data)
        z = torch.binomial(counts[..., 0].contiguous(), theta / (theta + 2), generator=generator)
        return torch.cat([z[..., None], counts[..., 1:]], -1)

    def _posterior(self, z: Tensor, data: Data, generator: Generator) -> tuple[Tensor, Monitored]:
        if self.method == "beta":
            pair = torch.stack([z[..., 0] + z[..., 3], z[..., 1] + z[..., 2]], -1)
            theta = draws.log_dirichlet(pair + 1, generator)[..., 0].exp()
            return theta, {"acceptance": torch.ones_like(theta[0])}
        try:
            # The four cells hold half of the probability, so distances here are twice as long.
            theta, proposals = draw_near_curve(
                z + 1, _estimate, _curve, epsilon=2 * self.epsilon, generator=generator
            )
        except ValueError:
            raise ValueError(
                f"Hardly any Dirichlet draw lies within epsilon={self.epsilon:g} of the curve, so "
                'the acceptance rate is hopeless. Raise epsilon, or use method="beta".'
            ) from None
        return theta, {"acceptance": 1 / proposals.mean(0)}

    def _size(self) -> str:
        return f"acceptance rate {float(self.acceptance_rate.mean()):.3g}"


def _estimate(p: Tensor) -> Tensor:
    return p[:, 0] + p[:, 3]


def _curve(theta: Tensor) -> Tensor:
    return torch.stack([theta, 1 - theta, 1 - theta, theta], -1) / 2
