"""Models that give a density."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import torch
from torch import Generator, Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserRows
from torchbayes.core.records import R, pack
from torchbayes.data import frames, inputs, ragged, sources
from torchbayes.data.prepared import Data
from torchbayes.data.rows import Rows
from torchbayes.engine.run import working_on
from torchbayes.inference.algorithm import Fit
from torchbayes.inference.novelty import folds
from torchbayes.inference.novelty.calibration import Calibration
from torchbayes.inference.novelty.scores import Novelty
from torchbayes.inference.predictive import Mixture, log_density
from torchbayes.models.bases.model import Model
from torchbayes.models.frozen import FrozenMixture

if TYPE_CHECKING:
    from pandas import DataFrame, Index


class DensityModel(Model, registered=False):
    """A model with a predictive density."""

    def log_prob(self, x: UserRows) -> Tensor:
        """Normalised predictive log density (*batch, N), differentiable in ``x``.

        Missing cells are integrated out.
        """
        return self._by_row(x, self._kept_density(), log_density)

    def novelty(self, x: UserRows) -> Tensor:
        """Minus the log of the chance (*batch, N) that a new row of the source is as unusual.

        So ``exp(-novelty)`` is a p-value, and data sets of a batch can be compared. Far out it
        stays finite, and still ranks the rows. It is differentiable in ``x``.
        """
        return self._each_row(x, self._kept("novelty", self._novelty), Novelty.__call__)

    def freeze(self, dtype: torch.dtype = torch.float32) -> torch.nn.Module:
        """A copy made of plain tensor operations, for compiling and export.

        Args:
            dtype: the precision of its results. Its arithmetic has at least float32.

        Returns:
            A module that takes complete numeric rows (*batch, N, D). It gives their log density
            (*batch, N) and their clusters' probabilities (*batch, N, K), and has ``novelty``.
        """
        novelty, batch = self._kept("novelty", self._novelty), self._part("batch")
        return FrozenMixture(novelty, *self._grouped_components(), dtype, batch)

    def forward(self, x: UserRows) -> Tensor:
        return self.log_prob(x)

    def sample(
        self, n: int, *, seed: int | None = None, as_frame: bool = False
    ) -> Tensor | DataFrame:
        """Rows (*batch, n, D) from the predictive density, or a frame in the user's own words."""
        density, dim = self._kept_density(), self._part("n_features")
        count = checks.whole("n", n, 0)
        checks.require_memory(
            16 * count * dim * len(density.log_weights), f"{n:,} samples", "Draw fewer at a time."
        )
        rows = density.sample(count, dim, self._generator(seed, density.log_weights.device))
        rows = self._shaped(rows).to(getattr(torch, self._part("dtype")))
        return self._frame(rows) if as_frame else rows

    def impute(
        self, x: UserRows, n: int = 1, *, seed: int | None = None, as_frame: bool = False
    ) -> Tensor | list[Tensor] | list[DataFrame]:
        """``n`` completions (n, *batch, N, D) of the rows, or a list of ``n`` frames.

        Observed cells are untouched. A list of data sets gives a list of their completions.
        """
        if ragged.is_ragged(x) and not as_frame:
            each = ragged.answer_each(
                x,
                self._rows,
                lambda rows: torch.as_tensor(self.impute(rows, n, seed=seed)).movedim(0, -2),
            )
            return [completions.movedim(-2, 0) for completions in each]
        index_of_x = x.index if frames.is_frame(x) else None
        count = checks.whole("n", n)
        x = self._rows(x).detach()
        self._inspect(x)
        checks.require_memory(16 * count * x.numel(), f"{n:,} imputations", "Ask for fewer.")
        generator = self._generator(seed, x.device)
        results = []
        for index in range(count):
            mixture, rows, batch = self._paired(
                self._seeing_rows(self._draw(index, count, generator)), x
            )
            results.append(mixture.impute(rows, generator).reshape(batch + x.shape[-2:]))
        if as_frame:
            return [self._frame(rows, index_of_x) for rows in results]
        return torch.stack(results).to(x.dtype)

    def _frame(self, rows: Tensor, index: Index | None = None) -> DataFrame:
        frame = frames.decode(rows, self.columns, self.fitted["kinds"])
        return frame if index is None else frame.set_axis(index)

    def _inspect(self, x: Tensor) -> bool:
        """Raise for an impossible cell, and say whether any is missing."""
        return inputs.inspect_cells(x, self.columns)[0]

    def _seeing_rows(self, mixture: Mixture) -> Mixture:
        """The mixture with whatever projection the rows need."""
        return mixture.replace(projection=self._part("projection"))

    def _density(self) -> Mixture:
        raise NotImplementedError

    def _kept_density(self) -> Mixture:
        return self._kept("density", lambda: self._seeing_rows(self._density()))

    def _grouped_components(self) -> tuple[Mixture | None, Tensor]:
        """What rows are assigned by, if there are clusters, and each one's components (K, J)."""
        return None, torch.ones(1, 1, dtype=torch.bool, device=next(self.buffers()).device)

    def _novelty(self) -> Novelty:
        fit = self.fitted
        return Novelty.of(self._kept_density(), fit["calibration"], fit["n_features"])

    def _completed(self, fit: Fit, data: Data) -> Fit:
        if "calibration" in fit:
            return fit
        twin = self.unfitted_copy()
        twin._outline = pack(fit, twin._buffers)  # type: ignore[arg-type]
        with working_on(data, self.takes_few_steps()):
            return {**fit, "calibration": twin._calibration_from(data)}

    def _calibration_from(self, data: Data) -> Calibration | None:
        """From the scores that the fitted rows would get as new ones."""
        return folds.cross_validated(data.rows, self._refitted)

    def _refitted(self, rows: Rows, owners: Tensor) -> Mixture:
        """The densities of the data sets ``owners``, estimated again from these ``rows`` alone."""
        raise NotImplementedError

    def _draw(self, index: int, count: int, generator: Generator) -> Mixture:
        """The parameters behind imputation ``index`` of ``count``."""
        return self._kept_density()

    def _paired(self, mixture: R, x: Tensor) -> tuple[R, Tensor, tuple[int, ...]]:
        """The mixture and rows with one leading dimension each, and the result's batch shape."""
        batch = self._broadcast(x)
        fitted_batch = tuple(self._part("batch"))
        if next(self.buffers()).device != x.device:
            mixture = mixture.to(x.device)
        if batch == fitted_batch and x.ndim == 3 and len(batch) == 1:
            return mixture, x, batch
        if math.prod(fitted_batch) == 1:
            return mixture, x.reshape(1, -1, x.shape[-1]), batch
        if batch != fitted_batch:
            members = torch.arange(math.prod(fitted_batch), device=x.device)
            mixture = mixture[members.view(fitted_batch).expand(batch).flatten()]
        return mixture, x.expand(batch + x.shape[-2:]).flatten(0, -3), batch

    def _by_row(self, x: UserRows, mixture: Mixture, reduce: Callable[[Tensor], Tensor]) -> Tensor:
        """``reduce`` of the rows' scores; for a list of data sets, a list."""
        return self._each_row(x, mixture, functools.partial(Mixture.by_row, reduce=reduce))

    def _each_row(
        self, x: UserRows, parts: R, answer: Callable[[R, Tensor, bool], Tensor]
    ) -> Tensor:
        """The ``answer`` of each data set's ``parts`` for its rows, complete or not."""
        if (pieces := sources.parts_of(x)) is not None:
            answers = [self._each_row(piece, parts, answer) for piece in pieces]
            return torch.cat(answers, len(self._part("batch")))
        if ragged.is_ragged(x):
            each = ragged.answer_each(
                x, self._rows, lambda rows: self._each_row(rows, parts, answer)
            )
            return cast(Tensor, each)  # a list in, a list out
        x = self._rows(x)
        missing = self._inspect(x)
        parts, rows, batch = self._paired(parts, x)
        result = answer(parts, rows, missing)
        result = result.reshape(batch + x.shape[-2:-1] + result.shape[2:])
        dtype = torch.promote_types(x.dtype, torch.float32)
        return result.to(dtype) if result.is_floating_point() else result

    def _first_density(self, x: Tensor) -> Tensor:
        """Log density (N,) of rows (N, D) under the first data set's fit, for figures."""
        first = self._kept_density()[:1].to(x.device)
        return first.by_row(x[None], False, log_density)[0]
