"""Missing cells under low-rank components, with no D x D matrix for each component.

Whitened, a row's M missing cells can move it within a subspace, which is the same for all the
components. Each distance is least at some point of it, and Woodbury's identity finds that point
from an R x R system.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchbayes.core import constants, draws, linalg, repeatable
from torchbayes.data.rows import spans
from torchbayes.families.components import Observation

#: Cells of the largest temporary.
CELLS = 2**22


class Densities(Protocol):
    """The ``LowRankStudents`` (S, K) that see the rows."""

    origin: Tensor
    whiten: Tensor
    centre: Tensor
    directions: Tensor
    variance: Tensor
    df: Tensor

    def __getitem__(self, index: int) -> Densities: ...
    def whitened(self, x: Tensor) -> Tensor: ...
    def parts(self, z: Tensor) -> tuple[Tensor, Tensor]: ...
    def profile(self, distances: Tensor, dim: Tensor | int) -> Tensor: ...


class MissingCells(NamedTuple):
    """The missing cells of n rows, padded to M each.

    Attributes:
        columns: (n, M).
        is_missing: (n, M), False for padding.
        unmix: (n, M, M), which makes those columns of the whitening matrix orthonormal.
        log_det: (n,), the log determinant of ``unmix``.
    """

    columns: Tensor
    is_missing: Tensor
    unmix: Tensor
    log_det: Tensor


class LowRankObservation(Observation):
    def __init__(self, components: Densities, x: Tensor) -> None:
        members = len(components.centre)
        self.x = x.double().expand(members, -1, -1)
        self.members = [_Member(components[member]) for member in range(members)]
        self.log_prob = torch.stack(
            [
                torch.cat([one.log_prob(rows[part]) for part in one.parts(rows)], 1)
                for one, rows in zip(self.members, self.x, strict=True)
            ]
        )

    def impute(self, labels: Tensor, generator: Generator | None) -> Tensor:
        slots = labels.clamp(min=0).long()
        return torch.stack(
            [
                torch.cat(
                    [one.impute(rows[part], own[part], generator) for part in one.parts(rows)]
                )
                for one, rows, own in zip(self.members, self.x, slots, strict=True)
            ]
        )


class _Member:
    """One data set's components (K,), with what pulls on each column of a row."""

    def __init__(self, components: Densities) -> None:
        self.components = components
        self.whiten = whiten = components.whiten[0]
        self.precision = whiten.mT @ whiten
        self.centre_pulls = (components.centre @ whiten).mT.contiguous()
        self.direction_pulls = (components.directions @ whiten).permute(2, 0, 1).contiguous()

    def parts(self, x: Tensor) -> list[slice]:
        most = max(int(x.isnan().sum(-1).max()), 1)
        return list(spans(len(x), CELLS // (most * (most + self.direction_pulls[0].numel()))))

    def log_prob(self, x: Tensor) -> Tensor:
        """Log densities (K, n) of the observed cells."""
        components = self.components
        missing, z = self._missing_cells(x)
        squares, along = components.parts(z)
        # Coordinates (n, K, ...) in those cells' subspace: of the deviation, and of each direction.
        pulls = (z @ self.whiten).gather(1, missing.columns)[..., None]
        inside = (missing.unmix @ (pulls - self.centre_pulls[missing.columns])).mT
        tilt = missing.unmix @ self.direction_pulls[missing.columns].flatten(2)
        tilt = tilt.unflatten(2, along.shape[:2]).permute(0, 2, 3, 1)
        distances, log_det, _ = _least_distances(squares.mT, along.permute(2, 0, 1), inside, tilt)

        n_missing = missing.is_missing.double().sum(-1)
        variance = components.variance[:, None]
        densities = components.profile(distances.mT / variance, x.shape[-1] - n_missing)
        return densities + missing.log_det - log_det.mT + n_missing / 2 * variance.log()

    def impute(self, x: Tensor, slots: Tensor, generator: Generator | None) -> Tensor:
        """The rows (n, D), with missing cells drawn from the components in ``slots`` (n,)."""
        components = self.components
        missing, z = self._missing_cells(x)
        deviations = z - components.centre[slots]
        along = linalg.apply(components.directions[slots], deviations)
        inside = linalg.apply(missing.unmix, (deviations @ self.whiten).gather(1, missing.columns))
        tilt = (missing.unmix @ self.direction_pulls[missing.columns, slots[:, None]]).mT
        distances, _, outside = _least_distances(deviations.square().sum(-1), along, inside, tilt)

        # Given the observed cells, those coordinates follow a Student-t of this scale.
        root = linalg.whitener(constants.eye(tilt.shape[-1], tilt) - tilt.mT @ tilt)
        df = components.df[slots]
        observed = x.shape[-1] - missing.is_missing.sum(-1)
        chi_square = 2 * draws.gamma((df + observed) / 2, generator)
        spread = ((components.variance[slots] * df + distances) / chi_square).sqrt()
        standard = linalg.apply(root @ tilt.mT, outside)
        standard = standard + spread[:, None] * draws.normal(inside, generator)
        shifts = linalg.apply(missing.unmix.mT, linalg.apply(root.mT, standard) - inside)
        return repeatable.scatter_add(
            self._at_origin(x), 1, missing.columns, shifts * missing.is_missing
        )

    def _at_origin(self, x: Tensor) -> Tensor:
        return torch.where(x.isnan(), self.components.origin, x)

    def _missing_cells(self, x: Tensor) -> tuple[MissingCells, Tensor]:
        """The rows' missing cells, and the rows whitened with those at the origin."""
        is_missing = x.isnan()
        most = max(int(is_missing.sum(-1).max()), 1)
        is_missing, columns = is_missing.sort(dim=-1, descending=True, stable=True)
        is_missing, columns = is_missing[:, :most], columns[:, :most]
        is_pair = linalg.outer(is_missing)
        block = self.precision[columns[:, :, None], columns[:, None]]
        unmix = linalg.whitener(torch.where(is_pair, block, constants.eye(most, block)))
        missing = MissingCells(columns, is_missing, unmix * is_pair, linalg.half_log_det(unmix))
        return missing, self.components.whitened(self._at_origin(x))


def _least_distances(
    squares: Tensor, along: Tensor, inside: Tensor, tilt: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Minimise |e|^2 - |G e|^2 over a subspace with the orthonormal basis Q.

    It takes |e|^2 (...), G e (..., R), Q^T e (..., M) and G Q (..., R, M). It gives the minimum,
    half the log determinant of the form within the subspace, and G times the part of e outside it.
    """
    outside = along - linalg.apply(tilt, inside)
    root = linalg.cholesky(constants.eye(tilt.shape[-2], tilt) - tilt @ tilt.mT)
    solved = torch.linalg.solve_triangular(root, outside[..., None], upper=False)
    distances = squares - inside.square().sum(-1) - solved.square().sum((-2, -1))
    return distances.clamp(min=0), linalg.half_log_det(root), outside
