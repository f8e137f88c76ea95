"""The conditional normal of missing cells: the one routine behind every use of NaN."""

from __future__ import annotations

import functools

import torch
from torch import Generator, Tensor

from torchbayes.core import draws, linalg, repeatable
from torchbayes.core.special import LOG_2PI
from torchbayes.families.gaussian.statistics import Statistics


class Conditional:
    """Missing cells of rows (S, N, D) given their observed cells, under K normals (S, K).

    With precision P, the missing deviations are N(-P_mm^-1 P_mo d_o, P_mm^-1). P_mm is
    factorised once for each pattern of missing cells, not for each row.

    Rows lie on the last axis throughout, so that every operation vectorises over them.

    Attributes:
        missing: (S, 1, D, N).
        deviations: (S, K, D, N) from ``loc``, with conditional means in the missing cells.
        observed: (S, 1, N) number of observed cells.
        log_det: (S, K, N) half the log determinant of the conditional covariance.
    """

    def __init__(self, loc: Tensor, whiten: Tensor, x: Tensor) -> None:
        self.loc = loc
        self.whiten = whiten
        self.x = x.double().mT.contiguous().unsqueeze(1)
        self.missing = self.x.isnan()
        seen = (~self.missing).double()
        self.observed = seen.sum(-2)
        self.diagonal = whiten.ndim == loc.ndim
        self.deviations = (self.x.masked_fill(self.missing, 0) - loc.unsqueeze(-1)) * seen
        if self.diagonal:
            self._root = self.missing / whiten.unsqueeze(-1)
            self.log_det = -whiten.log() @ (1 - seen.squeeze(1))
        else:
            self._factorise(whiten.mT @ whiten)

    def _factorise(self, precision: Tensor) -> None:
        members, width, dim, _ = precision.shape
        which, columns, used = _patterns(self.missing.squeeze(1).mT)
        most = columns.shape[-1]
        self._which = which[:, None].expand(members, width, -1)
        cells = (columns.unsqueeze(-1) * dim + columns.unsqueeze(-2)).flatten(1)
        self._cells = cells[:, None].expand(members, width, -1)
        pairs = linalg.outer(used)[:, None]
        block = precision.flatten(-2).gather(-1, self._cells).unflatten(-1, (-1, most, most))
        eye = torch.eye(most, dtype=block.dtype, device=block.device)
        root = linalg.whitener(torch.where(pairs, block, eye))
        self.log_det = linalg.half_log_det(root).gather(-1, self._which)
        self._pattern_root = root * pairs
        by_row = self._which[:, :, None, None].expand(-1, -1, most, most, -1)
        self._root = self._pattern_root.movedim(2, -1).gather(-1, by_row)
        columns = columns.mT.gather(-1, which[:, None].expand(-1, most, -1))
        self._columns = columns[:, None].expand(members, width, -1, -1)
        pull = (precision @ self.deviations).gather(-2, self._columns)
        self.deviations = self._shifted(-(self._root * pull.unsqueeze(-3)).sum(-2))

    def _shifted(self, standard: Tensor) -> Tensor:
        """The deviations, with the missing cells moved by standardised amounts."""
        if self.diagonal:
            return torch.addcmul(self.deviations, self._root, standard)
        shift = (self._root * standard.unsqueeze(-2)).sum(-3)
        return repeatable.scatter_add(self.deviations, -2, self._columns, shift)

    def whitened(self) -> Tensor:
        if self.diagonal:
            return self.deviations * self.whiten.unsqueeze(-1)
        return self.whiten @ self.deviations

    @functools.cached_property
    def distances(self) -> Tensor:
        """Squared Mahalanobis distances (S, K, N) of the observed cells."""
        return self.whitened().square().sum(-2)

    def drawn(self, generator: Generator | None, spread: Tensor | float = 1.0) -> Tensor:
        """Deviations whose missing cells are drawn, with ``spread`` times the normal's noise."""
        like = self._root if self.diagonal else self._root[..., 0, :]
        # Float32 draws are several times quicker, and fine enough for a cell of data.
        noise = torch.randn(
            like.shape, dtype=torch.float32, device=like.device, generator=generator
        )
        return self._shifted(noise.double() * spread)

    def entropy(self) -> Tensor:
        """Entropy (S, K, N) of the conditional."""
        return self.log_det + (self.x.shape[-2] - self.observed) * (1 + LOG_2PI) / 2

    def statistics(self, weights: Tensor, precisions: Tensor | None = None) -> Statistics:
        """Expected statistics (S, K) under ``weights`` (S, K, N).

        A Student-t's latent ``precisions`` weight the deviations, but cancel from the
        conditional covariance.
        """
        scaled = weights if precisions is None else weights * precisions
        result = Statistics.around(self.loc, self.deviations, scaled, self.diagonal)
        if self.diagonal:
            extra = (weights.unsqueeze(-2) * self._root.square()).sum(-1)
        else:
            root = self._pattern_root
            mass = repeatable.scatter_add(root.new_zeros(root.shape[:3]), -1, self._which, weights)
            blocks = (mass[..., None, None] * (root.mT @ root)).flatten(2)
            extra = repeatable.scatter_add(
                torch.zeros_like(result.scatter).flatten(2), -1, self._cells, blocks
            )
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
