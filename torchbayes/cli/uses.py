"""How each kind of model takes a table from a file, and what it gives back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbayes import models, plots
from torchbayes.clustering.explain.overview import Overview
from torchbayes.clustering.model import Clustering
from torchbayes.data.prepared import Data
from torchbayes.models import Model
from torchbayes.models.bases.density import DensityModel
from torchbayes.models.bases.mixture import MixtureModel
from torchbayes.models.bases.mixture_sampler import MixtureSampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

M = TypeVar("M", bound=Model)
#: Named results (N,) for rows, and which of the rows have any.
Results = tuple[dict[str, Tensor], Tensor]
#: For each picture's file, what draws it from a sample of the rows.
Figures = dict[str, Callable[[Tensor], "Figure"]]
#: Rows whose probabilities for every cluster are held at a time.
SCORED_ROWS = 2**15


class Use(Generic[M]):
    """A model whose results are draws, and what the other kinds share with it."""

    #: The file that holds a line for each row or draw.
    results_file = "draws.csv"
    #: Whether the last column is a response.
    has_response = False
    #: Whether the table holds only counts.
    takes_counts = False
    #: Whether the table's id columns are written beside the results.
    names_rows = False
    #: Whether a row's results depend on its neighbours, so that the table is read whole.
    is_ordered = False

    def __init__(self, model: M) -> None:
        self.model = model

    def prepare(self, values: np.ndarray, names: list[str], device: torch.device) -> Data:
        return dataclasses.replace(self.model.prepare(values, None, device), columns=names)

    def held_out(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """The arguments of ``log_prob`` for the usable rows of a table."""
        return (values[~np.isnan(values).all(1)],)

    def results(self, x: Tensor) -> Results:
        raise NotImplementedError

    def figures(self) -> Figures:
        return {"fit.png": self.model.figure}


class Counts(Use[models.GeneticLinkage]):
    takes_counts = True

    def prepare(self, values: np.ndarray, names: list[str], device: torch.device) -> Data:
        return self.model.prepare(np.array(values).squeeze(), None, device)


class Regression(Use[models.StudentTRegression]):
    results_file = "predictions.csv"
    has_response = True

    def prepare(self, values: np.ndarray, names: list[str], device: torch.device) -> Data:
        x, y = self.held_out(np.asarray(values))
        data = self.model.prepare_pair(x, y, None, device)
        return dataclasses.replace(data, columns=names[:-1])

    def held_out(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        complete = values[~np.isnan(values).any(1)]
        return complete[:, :-1], complete[:, -1]

    def results(self, x: Tensor) -> Results:
        x = x[:, : self.model.coef.shape[-1]]
        low, high = self.model.predict_interval(x)
        return {"prediction": self.model.predict(x), "low": low, "high": high}, ~x.isnan().any(-1)


class Density(Use[DensityModel]):
    results_file = "scores.csv"

    def results(self, x: Tensor) -> Results:
        results = {"log_density": self.model.log_prob(x)}
        if isinstance(self.model, models.StudentT):
            results["expected_precision"] = self.model.expected_precision(x)
        return results, ~x.isnan().all(-1)


class Mixture(Use[MixtureModel]):
    results_file = "labels.csv"

    def results(self, x: Tensor) -> Results:
        best = [self.model.predict_proba(part).max(-1) for part in x.split(SCORED_ROWS)]
        results = {
            "cluster": torch.cat([part.indices for part in best]),
            "probability": torch.cat([part.values for part in best]).round(decimals=6),
        }
        return results, ~x.isnan().all(-1)

    def figures(self) -> Figures:
        model = self.model
        figures = super().figures()
        if not isinstance(model, MixtureSampler):
            return figures
        figures["trace.png"] = lambda _: plots.traces(model)
        if not isinstance(model, models.GibbsMixture):
            figures["n_clusters.png"] = lambda _: plots.n_clusters(model)
            figures["co_clustering.png"] = lambda _: plots.co_clustering(model)
        if not isinstance(model, models.NonConjugateDPMixture):
            figures["density.png"] = lambda rows: plots.density_band(model, rows)
        return figures


class States(Use[models.StickyHMM]):
    results_file = "labels.csv"
    names_rows = True
    is_ordered = True

    def held_out(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        return (values,)

    def results(self, x: Tensor) -> Results:
        states = self.model.predict(x)
        probability = self.model.predict_proba(x).gather(1, states[:, None])[:, 0]
        results = {"state": states, "probability": probability.round(decimals=6)}
        return results, torch.ones_like(states, dtype=torch.bool)


class Clusters(Use[Clustering]):
    results_file = "labels.csv"
    names_rows = True

    def results(self, x: Tensor) -> Results:
        return Overview(self.model).results(x), ~x.isnan().all(-1)

    def figures(self) -> Figures:
        return {**super().figures(), "tree.png": lambda _: Overview(self.model).tree_figure()}


#: The first class that a model belongs to decides.
USES: dict[type, type[Use]] = {
    Clustering: Clusters,
    MixtureModel: Mixture,
    DensityModel: Density,
    models.StickyHMM: States,
    models.StudentTRegression: Regression,
    models.GeneticLinkage: Counts,
    Model: Use,
}


def use_of(model: Model) -> Use:
    return next(use for kind, use in USES.items() if isinstance(model, kind))(model)
