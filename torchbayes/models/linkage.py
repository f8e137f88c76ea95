"""The genetic linkage model: the first example of Tanner and Wong (1987)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from torchbayes.core import checks, draws
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.data import inputs
from torchbayes.data.prepared import Data, prepare
from torchbayes.inference import tanner_wong
from torchbayes.inference.algorithm import Monitored
from torchbayes.inference.mcmc import augmented
from torchbayes.inference.mcmc.augmented import AugmentedChains
from torchbayes.models.bases.sampler import Sampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GeneticLinkage(Sampler):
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
        beta = tanner_wong.linkage_beta(augmented.kept_imputations(self.fitted))
        first, second = beta.unsqueeze(-2).unbind(-1)
        constant = (first + second).lgamma() - first.lgamma() - second.lgamma()
        values = inputs.as_tensor(theta, "theta").to(beta).reshape(-1)
        parts = []
        for t in values.split(max(2**22 // first.numel(), 1)):
            each = constant + torch.xlogy(first - 1, t) + torch.xlogy(second - 1, 1 - t)
            parts.append(tanner_wong.log_posterior(each).masked_fill((t < 0) | (t > 1), -torch.inf))
        return torch.cat(parts, -1)

    def plot(self, x: UserRows = None) -> Figure:
        """A matplotlib figure of the chains and the posterior."""
        return self.figure(x)

    def prepare(
        self, x: UserRows, sample_weight: UserNumbers, device: torch.device | None = None
    ) -> Data:
        augmented.require_one_process(x)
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

    def _chains(self, data: Data) -> LinkageChains:
        return LinkageChains(
            data, self.chains, self.epsilon if self.method == "dirichlet" else None
        )

    def _size(self) -> str:
        return f"acceptance rate {float(self.acceptance_rate.mean()):.3g}"


class LinkageChains(AugmentedChains[Tensor, Tensor]):
    """With an ``epsilon``, the P-step is the Dirichlet sampling process."""

    def __init__(self, data: Data, chains: int, epsilon: float | None) -> None:
        super().__init__(data, chains)
        self.epsilon = epsilon
        self.counts = data.shaped(data.rows.whole()[0][:, 0]).expand(chains, *data.batch, 4)

    def first_theta(self, generator: Generator) -> Tensor:
        return draws.uniform(self.counts[..., 0], generator)

    def i_step(self, theta: Tensor, generator: Generator) -> Tensor:
        return tanner_wong.linkage_i_step(theta, self.counts, generator)

    def p_step(self, z: Tensor, generator: Generator) -> tuple[Tensor, Monitored]:
        if self.epsilon is None:
            theta = tanner_wong.linkage_p_step(z, generator)
            return theta, {"acceptance": torch.ones_like(theta[0])}
        try:
            theta, proposals = tanner_wong.linkage_p_step_near_curve(z, self.epsilon, generator)
        except ValueError:
            raise ValueError(
                f"Hardly any Dirichlet draw lies within epsilon={self.epsilon:g} of the curve, so "
                'the acceptance rate is hopeless. Raise epsilon, or use method="beta".'
            ) from None
        return theta, {"acceptance": 1 / proposals.mean(0)}
