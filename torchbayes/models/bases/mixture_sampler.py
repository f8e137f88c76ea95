"""What samplers of mixtures offer: each draw's density and labels, and cross-validation."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from torchbayes.core import checks
from torchbayes.core.aliases import UserNumbers, UserRows
from torchbayes.core.checks import FitWarning
from torchbayes.diagnostics import leave_one_out
from torchbayes.diagnostics.leave_one_out import LeaveOneOut
from torchbayes.inference.mcmc.chains import by_data_set, for_input_rows
from torchbayes.inference.mcmc.sampling import checksum, kept_draws
from torchbayes.inference.predictive import Mixture
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.models.bases.sampler import Sampler

if TYPE_CHECKING:
    from arviz import InferenceData


class MixtureSampler(Sampler, MixtureModel, registered=False):
    """A sampler each of whose draws is a mixture."""

    #: The buffer that the mixtures come from.
    _mixture_buffer = "trace"

    @property
    def label_draws(self) -> Tensor:
        """Each fitted row's cluster in each draw, (chains, kept draws, *batch, N).

        A row that did not count has -1. With very many rows, only evenly spaced draws are kept.
        """
        labels = self._labels().long().transpose(0, 1).unflatten(0, (-1, self._n_chains()))
        shape = (self._n_chains(), len(labels), *self._fitted["batch"], -1)
        return labels.transpose(0, 1).reshape(shape)

    def log_prob_draws(self, x: UserRows) -> Tensor:
        """The log density of the rows under each draw, (chains, kept draws, *batch, N).

        Each draw is a whole mixture, with the components that none of the fitted rows is in.
        """
        densities = self._by_draw(x)
        if isinstance(densities, list):  # a list of data sets gives a list
            return cast(Tensor, [self._chains_first(each) for each in densities])
        return self._chains_first(densities)

    def loo(self, x: UserRows, *, sample_weight: UserNumbers = None) -> LeaveOneOut:
        """Leave-one-out cross-validation without refits. Pass the data that ``fit`` was given.

        It warns of rows whose ``pareto_k`` is above 0.7.
        """
        data = self._prepare(x, sample_weight)
        fitted_sum = self._fitted["checksum"]  # one data set of a batch has none
        is_same = math.isnan(fitted_sum) or math.isclose(fitted_sum, checksum(data), rel_tol=1e-6)
        if not is_same or self._fitted["n_rows"] != data.rows.size:
            raise ValueError("loo needs the data that fit was given; use log_prob for other rows.")
        densities = self._by_draw(x)
        if isinstance(densities, list):
            densities = torch.nn.utils.rnn.pad_sequence(densities, batch_first=True)
        if densities.shape[-1] < leave_one_out.FEWEST_DRAWS:
            raise ValueError(
                f"loo needs at least {leave_one_out.FEWEST_DRAWS} kept draws in all, and there are "
                f"{densities.shape[-1]}. Raise draws, or call extend."
            )
        repeats = data.rows.load()[1].double().reshape(densities.shape[:-1])
        result = leave_one_out.leave_one_out(densities.detach(), repeats)
        if doubtful := int((result.pareto_k > leave_one_out.DOUBTFUL_K).sum()):
            warnings.warn(
                f"pareto_k is above {leave_one_out.DOUBTFUL_K} for {doubtful} of the rows, so elpd "
                "is likely too high. Refit without each of those rows, or score held-out rows.",
                FitWarning,
                stacklevel=2,
            )
        return result

    def to_arviz(self, x: UserRows | None = None) -> InferenceData:
        """The trace for ArviZ. Given the fitted rows, it holds their ``log_likelihood`` too.

        A model keeps no rows, and so cannot give that without them.
        """
        if x is None:
            return super().to_arviz()
        stride = self._fitted["sampling"]["buffers"][self._mixture_buffer].stride
        posterior = {name: values[:, ::stride] for name, values in self.trace.items()}
        return self._as_arviz(
            {"posterior": posterior, "log_likelihood": {"x": self.log_prob_draws(x)}}
        )

    def density_draws(self) -> Mixture:
        """For figures: draws (T, K) of the first data set's mixture."""
        return self._mixture_draws()[0]

    def _mixture_draws(self) -> Mixture:
        """The mixtures (B, T * chains, K), with the chains of one draw side by side."""
        raise NotImplementedError

    def _labels(self) -> Tensor:
        """Draws (B, T * chains, N) of the input rows' labels."""
        fit = self._fitted
        if "labels" not in fit["sampling"]["buffers"]:
            raise ValueError(
                "This model kept no labels, because it was fitted on shards or saved in format 3 "
                "or before. Fit it again in one process."
            )
        drawn = by_data_set(kept_draws(fit, "labels"), math.prod(fit["batch"]))
        return for_input_rows(drawn.labels, cast("Tensor | None", fit.get("places")))

    def _n_chains(self) -> int:
        raise NotImplementedError

    def _by_draw(self, x: UserRows) -> Tensor:
        """Log densities (*batch, N, T * chains)."""
        drawn = self._mixture_draws()
        sets, n_draws, _ = drawn.log_weights.shape
        if hasattr(x, "shape"):
            n_rows = x.shape[max(len(x.shape) - 2, 0)]
            what = f"The density of {n_rows:,} rows under {n_draws:,} draws"
            checks.require_memory(32 * sets * n_draws * n_rows, what, "Pass fewer rows.")
        flat = drawn.map(lambda value: value.flatten(1, 2))
        return self._by_row(
            x, flat, lambda scores: scores.unflatten(1, (n_draws, -1)).logsumexp(2).mT
        )

    def _chains_first(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self._n_chains())).movedim((-1, -2), (0, 1))
