"""Whether the rows thin out between two components.

A mixture's own density dips between any two of its components, even on a uniform ring. So the rows
themselves are projected on the pair's Fisher discriminant, and their density is estimated there.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchbayes.core import linalg
from torchbayes.core.special import lower_median

#: Each component is compared with this many of those that it touches most.
PARTNERS = 8
#: Points between two centres at which the density is estimated.
GRID = 17
#: The kernel's width there, in the components' deviations.
BANDWIDTH = 0.35
#: Thin curves have chance gaps, and the mixture puts its borders just there. So a valley is raised
#: by this many standard errors times the pair's elongation,
ERRORS = 0.8
#: up to so many.
MOST_ERRORS = 6.0
#: The floor of a valley, which is also that of components that do not touch.
DEEPEST = 0.02


class Shapes(NamedTuple):
    """The points ``z`` (n, F), and the components' ``means`` (K, F) and ``covariances`` among them.

    The points are whitened, so that a typical component is round. ``curve`` (K,) is the share of
    a component's variance, before that, which lies along its main axis.
    """

    z: Tensor
    means: Tensor
    covariances: Tensor
    curve: Tensor

    @classmethod
    def of(cls, z: Tensor, mass: Tensor) -> Shapes:
        """From points and their responsibilities (n, K)."""
        z = z - lower_median(z, 0)
        floor = 1e-9 * torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
        mass = mass.double()
        count = mass.sum(0).clamp(min=1e-9)[:, None, None]
        means = mass.mT @ z / count[:, 0]
        second = (mass.mT @ linalg.outer(z).flatten(1)).view(-1, *floor.shape)
        scatter = second - count * linalg.outer(means)
        floor = floor + 1e-12 * torch.diag(linalg.diagonal(second / count).amax(0))
        spread = torch.linalg.eigvalsh(scatter + count * floor)
        curve = spread[:, -1] / spread.sum(-1)
        whiten = linalg.whitener(scatter.sum(0) / count.sum() + floor)
        scatter = whiten @ (scatter + count * floor) @ whiten.mT
        # Two imagined rows, as tight as a typical component's, keep small ones from being singular.
        tight = linalg.diagonal(scatter / count).mean(-1)[count[:, 0, 0] >= count.median()].median()
        imagined = 2 * tight.clamp(1e-9, 1) * torch.eye(len(floor), device=z.device)
        return cls(z @ whiten.mT, means @ whiten.mT, (scatter + imagined) / (count + 2), curve)

    def distances(self) -> Tensor:
        """(K, K): the squared Mahalanobis distance, under one component, of another's mean."""
        gaps = self.means - self.means[:, None]
        return (gaps @ linalg.whitener(self.covariances).mT).square().sum(-1)


def valleys(shapes: Shapes, mass: Tensor, overlap: Tensor) -> Tensor:
    """(K, K): the least density between two components, over that of the lower peak.

    It is 1 where there is no valley, or none that chance could not explain.
    """
    width = len(overlap)
    touching = overlap.clone().fill_diagonal_(0)
    strongest = touching.topk(min(PARTNERS, width)).values[:, -1:]
    chosen = (touching >= strongest) & (touching > 1e-3)
    a, b = (chosen | chosen.mT).triu().nonzero(as_tuple=True)
    result = torch.full_like(overlap, DEEPEST)
    if not len(a):
        return result
    gap = shapes.means[b] - shapes.means[a]
    covariances = shapes.covariances
    direction = torch.linalg.solve(covariances[a] + covariances[b], gap)
    length = (gap * direction).sum(-1).clamp(min=1e-12)
    ends = [(linalg.apply(covariances[k], direction) * direction).sum(-1).sqrt() for k in (a, b)]
    steps = torch.linspace(0, 1, GRID, dtype=gap.dtype, device=gap.device)
    widths = BANDWIDTH * torch.lerp(ends[0][:, None], ends[1][:, None], steps).clamp(min=1e-9)

    pair, row, weight = _rows_of_pairs(mass, a, b)
    place = (
        ((shapes.z[row] - shapes.means[a][pair]) * direction[pair]).sum(-1, keepdim=True).float()
    )
    away = (place - (length[:, None] * steps).float()[pair]) / widths.float()[pair]
    kernel = (-0.5 * away.square().clamp(max=60)).exp()
    density, variance = (
        kernel.new_zeros(len(a), GRID).index_add(0, pair, part).double()
        for part in (kernel * weight, kernel.square() * weight)
    )
    density = density / widths
    error = (variance + 1).sqrt() / widths
    peak = torch.minimum(density.cummax(-1).values, density.flip(-1).cummax(-1).values.flip(-1))
    thinnest = torch.linalg.eigvalsh(covariances)[:, 0]
    elongation = (gap.square().sum(-1) / length / (thinnest[a] + thinnest[b])).sqrt().clamp(min=1)
    allowance = (ERRORS * elongation).clamp(max=MOST_ERRORS)[:, None] * error
    depth = ((density + allowance) / peak).amin(-1).clamp(DEEPEST, 1)
    result[a, b] = result[b, a] = depth
    return result


def _rows_of_pairs(mass: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A list of (pair, row, weight) for each row that belongs in part to a pair's component."""
    component, row = (mass > 0.01 * mass.sum(-1, keepdim=True)).mT.nonzero(as_tuple=True)
    sizes = component.bincount(minlength=mass.shape[1])
    sides = torch.cat([a, b])
    side = torch.repeat_interleave(sizes[sides])
    shift = (sizes.cumsum(0) - sizes)[sides] - (sizes[sides].cumsum(0) - sizes[sides])
    entry = torch.arange(len(side), device=mass.device) + shift[side]
    return side % len(a), row[entry], mass[row[entry], component[entry], None].float()
