"""Bayesian mixtures and robust fits as PyTorch modules.

Names are imported on first use, so that the command line can answer without loading PyTorch.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from torchbayes.core import moved

if TYPE_CHECKING:
    from torchbayes.backend import tensor_path, use_backend
    from torchbayes.clustering.model import Clustering
    from torchbayes.core.checks import FitWarning, NotFittedError
    from torchbayes.diagnostics import pool
    from torchbayes.families import (
        DirichletCategorical,
        DirichletMultinomial,
        GammaPoisson,
        NormalGamma,
        NormalKnownCovariance,
        NormalWishart,
        Product,
    )
    from torchbayes.inference.augmentation.curve import draw_near_curve
    from torchbayes.io.saving import load, save
    from torchbayes.models import (
        DataAugmentation,
        Gaussian,
        GeneticLinkage,
        GibbsDPMixture,
        GibbsMixture,
        IncompleteNormal,
        MixtureOfFiniteMixtures,
        NonConjugateDPMixture,
        Shard,
        StudentT,
        StudentTDPMixture,
        StudentTMixture,
        StudentTRegression,
        SVDPMixture,
    )

__version__ = "0.1.0"
__all__ = [
    "Clustering",
    "DataAugmentation",
    "DirichletCategorical",
    "DirichletMultinomial",
    "FitWarning",
    "GammaPoisson",
    "Gaussian",
    "GeneticLinkage",
    "GibbsDPMixture",
    "GibbsMixture",
    "IncompleteNormal",
    "MixtureOfFiniteMixtures",
    "NonConjugateDPMixture",
    "NormalGamma",
    "NormalKnownCovariance",
    "NormalWishart",
    "NotFittedError",
    "Product",
    "SVDPMixture",
    "Shard",
    "StudentT",
    "StudentTDPMixture",
    "StudentTMixture",
    "StudentTRegression",
    "draw_near_curve",
    "load",
    "pool",
    "save",
    "tensor_path",
    "use_backend",
]

_HOMES = {
    "Clustering": "clustering.model",
    "DirichletCategorical": "families",
    "DirichletMultinomial": "families",
    "GammaPoisson": "families",
    "Product": "families",
    "FitWarning": "core.checks",
    "NormalGamma": "families",
    "NormalKnownCovariance": "families",
    "NormalWishart": "families",
    "NotFittedError": "core.checks",
    "draw_near_curve": "inference.augmentation.curve",
    "load": "io.saving",
    "pool": "diagnostics",
    "save": "io.saving",
    "tensor_path": "backend",
    "use_backend": "backend",
}
_PACKAGES = ("diagnostics", "distributions", "families", "lightning", "nn", "plots", "sklearn")

moved.add_stand_ins()


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'models')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
