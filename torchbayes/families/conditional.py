"""The conditional normal of missing cells: the one routine behind every use of NaN."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg
from torchbayes.core.special import LOG_2PI
from torchbayes.families.statistics import Statistics


class Conditional:
    """Missing cells of rows (S, N, D) given their observed cells, under K normals (S, K).

    With precision P, the missing deviations are N(-P_mm^-1 P_mo d_o, P_mm^-1). P_mm is
    factorised once for each pattern of missing cells, not for each row.

    Attributes:
        deviations: (S, K, N, D) from ``loc``, with conditional means in the missing cells.
        distances: (S, K, N) squared Mahalanobis distances of the observed cells.
        observed: (S, 1, N) number of observed cells.
        log_det: (S, K, N) half the log determinant of the conditional covariance.
    """

    def __init__(self, loc: Tensor, whiten: Tensor, x: Tensor) -> None:
        self.loc, self.x = loc, x.double().unsqueeze(1)
        self.missing = self.x.isnan()
        self.observed = (~self.missing).sum(-1).double()
        self.diagonal = whiten.ndim == loc.ndim
        deviations = self.x.masked_fill(self.missing, 0) - loc.unsqueeze(-2)
        self.deviations = deviations.masked_fill(self.missing, 0)
        if self.diagonal:
            self._root = self.missing / whiten.unsqueeze(-2)
            self.log_det = -whiten.log() @ self.missing.squeeze(1).double().mT
            self.distances = (self.deviations * whiten.unsqueeze(-2)).square().sum(-1)
            return
        self._factorise(whiten.mT @ whiten)
        self.distances = (self.deviations @ whiten.mT).square().sum(-1)

    def _factorise(self, precision: Tensor) -> None:
        members, width, dim, _ = precision.shape
        which, columns, used = _patterns(self.missing.squeeze(1))
        most = columns.shape[-1]
        self._which = which[:, None].expand(members, width, -1)
        cells = (columns.unsqueeze(-1) * dim + columns.unsqueeze(-2)).flatten(1)
        self._cells = cells[:, None].expand(members, width, -1)
        pairs = linalg.outer(used)[:, None]
        block = precision.flatten(-2).gather(-1, self._cells).unflatten(-1, (-1, most, most))
        eye = torch.eye(most, dtype=block.dtype, device=block.device)
        root = linalg.whitener(torch.where(pairs, block, eye)).mT
        self.log_det = linalg.half_log_det(root).gather(-1, self._which)
        self._pattern_root = root * pairs
        self._root = self._pattern_root.gather(
            2, self._which[..., None, None].expand(-1, -1, -1, most, most)
        )
        by_row = columns.gather(1, which[..., None].expand(-1, -1, most))
        self._columns = by_row[:, None].expand(members, width, -1, -1)
        pull = (self.deviations @ precision).gather(-1, self._columns)
        shift = self._times_root((self._root * pull.unsqueeze(-1)).sum(-2))
        self.deviations = self.deviations.scatter_add(-1, self._columns, -shift)

    def _times_root(self, vector: Tensor) -> Tensor:
        return (self._root * vector.unsqueeze(-2)).sum(-1)

    def noise(self, generator: Generator | None) -> Tensor:
        """Centred draws (S, K, N, D) from the conditional, zero in observed cells."""
        if self.diagonal:
            return self._root * draws.normal(self._root, generator)
        shift = self._times_root(draws.normal(self._root[..., 0], generator))
        return torch.zeros_like(self.deviations).scatter_add(-1, self._columns, shift)

    def entropy(self) -> Tensor:
        """Entropy (S, K, N) of the conditional."""
        return self.log_det + (self.x.shape[-1] - self.observed) * (1 + LOG_2PI) / 2

    def statistics(self, weights: Tensor, precisions: Tensor | None = None) -> Statistics:
        """Expected statistics (S, K) under ``weights`` (S, K, N).

        A Student-t's latent ``precisions`` weight the deviations, but cancel from the
        conditional covariance.
        """
        scaled = weights if precisions is None else weights * precisions
        result = Statistics.around(self.loc, self.deviations.mT, scaled, self.diagonal)
        if self.diagonal:
            extra = (weights.unsqueeze(-1) * self._root.square()).sum(-2)
        else:
            root = self._pattern_root
            mass = root.new_zeros(root.shape[:3]).scatter_add(-1, self._which, weights)
            blocks = (mass[..., None, None] * (root @ root.mT)).flatten(2)
            extra = torch.zeros_like(result.scatter).flatten(2).scatter_add(-1, self._cells, blocks)
        return result.replace(scatter=result.scatter + extra.view_as(result.scatter))


def _patterns(missing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's pattern (S, N), and each pattern's missing columns and their mask (S, P, M)."""
    dim = missing.shape[-1]
    codes = draws.scramble(torch.arange(1, dim + 1, device=missing.device))
    ordered, order = (missing * (codes ^ (codes >> 31))).sum(-1).sort(-1)
    number = (ordered.diff(dim=-1, prepend=ordered[:, :1]) != 0).cumsum(-1)
    which = torch.empty_like(number).scatter(-1, order, number)
    example = number.new_zeros(len(missing), int(number.max()) + 1).scatter(-1, number, order)
    masks = missing.gather(1, example[..., None].expand(-1, -1, dim))
    used, columns = masks.sort(dim=-1, descending=True, stable=True)
    most = max(int(masks.sum(-1).max()), 1)
    return which, columns[..., :most], used[..., :most]
